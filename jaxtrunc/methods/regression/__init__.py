"""Regression, as a model for the Newton method.

`loadings` standardises the features, `coefficients` is the model, and `safeguards` holds what
locating tells it. `residuals` and `unseen_rows` add to the report, and `regress` runs it all.
"""
