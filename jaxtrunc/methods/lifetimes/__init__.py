"""Values that are censored, from one life table: a noisy histogram by time and event.

`knots` chooses its intervals, and `life_table` counts it. The rest is post-processing:
`kaplan_meier` multiplies its hazards, and `censored_family` fits a density to them. `hazards` takes
its baseline from it, and leaves the coefficients to the Newton method.
"""
