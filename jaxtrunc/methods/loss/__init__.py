"""A user's loss, as a model for the Newton method.

`parameters` is the model, `scales` finds its units from the gradients, and `minimize` runs it all.
"""
