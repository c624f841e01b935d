"""The constants of regression.

Each value is derived in its comment, or names in brackets the study in `experiments/` whose
figures it is held to.
"""

import numpy as np

# The schedule [survey].
# An early step aims for this noise in the Hessian, in spectral norm, within this range of shares.
AIMED_NOISE, EARLY_SHARE_RANGE = 0.2, (0.008, 0.07)
# Where the model is not linear, it also aims for this noise in the predictor [edge_cases].
AIMED_PREDICTOR_NOISE = 0.3
# Early steps leave this part of what locating leaves.
RESERVE = 0.45
# A predictor that doubles in each early step then reaches any size that float32 can use.
MOST_EARLY_STEPS = 24
# Each of the last steps gets this part of what is then left.
LAST_STEPS = (0.14, 0.16, 0.24, 0.4, 1.0)
# A linear model takes only this many of them, and so does any model whose early steps had rows to
# spare. The first still uses their subset, so the whole table is read twice.
FEW_LAST_STEPS = 3
# The parts of a step for the histogram and the Hessian. The score has the rest. They are for an
# early step, for the first of the last, and for the others.
SPLITS = ((0.15, 0.5), (0.3, 0.3), (0.04, 0.2))
# For the spread of the residuals and of the scores, and the part of that for the first.
SPREAD_SHARE, RESIDUAL_PART = 0.045, 0.6
# A subset knows a Hessian's entries to under 1%.
FEWEST_IN_SUBSET = 2**15
# The steps have settled when they are shorter than this, in Fisher norm, and the Hessian's
# eigenvalues are in this range [survey].
SETTLED_LENGTH, SETTLED_EIGENVALUES = 0.15, (0.4, 2.2)

# Steps.
# One moves the predictor by no more than this or its own size, within which a logistic variance
# changes by a factor of e. A cut model's precision stays within the second.
LONGEST_STEP, PRECISION_RANGE = 1.5, (0.4, 3.0)
# Clipping makes the true slope differ from the Hessian by about this part [survey]...
SLOPE_ERROR = 0.1
# ...and so does each unit that the predictor moves, where the model is not linear. The log of a
# variance moves by at most as much, and by half on average over a step.
CURVATURE = 0.4
# Where the model is not linear, a step that is all noise is still taken this far [edge_cases].
LEAST_GAIN = 0.4
# A direction is hidden if its eigenvalue is below this part of the noise's norm [survey].
HIDDEN = 0.5
# It is then followed only if its score is about this many standard deviations high.
HIDDEN_SIGMAS = 3.0
# No direction is stretched until rounding is more than this part of it.
ROUNDING = 0.003
# Nor beyond this variance, in the features' own scales. A cubic in calendar years has 1e-11.
LEAST_VARIANCE = 1e-12

# Radii, for a score of typical length one.
EDGES = 2 ** np.arange(-4, 12.5, 0.5)
RADII = 2 ** np.arange(-4, 20, 0.125)
# In standard deviations of the noise: a bin beside the bulk, and one anywhere, as for the scan.
PLAUSIBLE, SURE = 1.5, 5.5
# The part of what is clipped that counts as bias: in choosing a radius, and in an interval, which
# must allow for the worse tables [survey].
ALIGNMENT, WORSE_ALIGNMENT = 0.5, 1.0
# A wider radius is taken while its noise adds no more than this to the squared error.
NEARLY_FREE = 0.02
# A rare event's score is about the root of the parameters over the mean variance. With this many
# times that, few are clipped, though they be too few to show in a histogram [edge_cases].
EVENT_RADIUS = 1.3
# A classifier's weights cause no bias under its model, so it needs less, and counts less of what
# they take as bias [edge_cases].
CLASSIFIER_RADIUS, CLASSIFIER_BIAS = 0.85, 0.3
# Likewise for a response that is mostly one value or has a long tail, at its reach [survey].
RARE_RADIUS = 1.0
# With this noise in the histogram, no radius is below that of the response's own spread [survey].
BLIND_NOISE = 0.008
# The squared radius of a Hessian's rows is at least this many times the number of parameters, plus
# the second, which is the square of how far a rare value may be [survey].
LEVERAGE, RARE_LEVERAGE = 1.0, 10.0
# It is wider if the noise in spectral norm then stays below this.
FREE_NOISE = 0.03

# The report.
# A departure of the scatter from the Hessian's shape is taken to be about this large [regression].
USUAL_DEPARTURE = 0.15
# A hidden direction's interval is that of an eigenvalue this part of the noise's norm [survey].
LEAST_BREAD = 0.08
# Clipping cannot be allowed for once its bias is this many times all other errors [survey].
UNBOUNDED_BIAS = 2.5
# The kurtosis of the scores' lengths. Gaussian rows give 3 to 6.
LONG_TAIL = 9.0
# A column's tail is dominant if it may hide this part of its variance. The coefficients that it
# sways are in doubt by the second figure, for each unit of that part beyond the first [survey].
DOMINANT_TAIL, TAIL_SWAY = 0.25, 1.0
# A direction is fragile if its variance is below this over `rows mu`. At epsilon 1, one row that is
# nine standard deviations out in one feature then has as much. It is dropped if it explains less
# than the second figure, as a part of the response's variance [survey].
FRAGILE, PREMIUM = 20.0, 0.005
# Residuals plainly depart from the model if the log of a moment is off by this much. Bins of half
# an octave give a Gaussian the first kurtosis, and one cut in half under the second [regression].
PLAIN_DEPARTURE, GAUSSIAN_KURTOSIS, CUT_KURTOSIS = 0.4, 3.2, 4.5
# No table is trusted further than this. For a classifier, that takes this noise [regression].
LEAST_DEPARTURE, CLEAR_NOISE = 0.1, 0.002
# Counts whose scores have this many times the model's variance contradict it.
OVERDISPERSED = 1.5
# Classes can only be called separable once the standardised slopes are this long [edge_cases].
STEEP = 5.0
# Enough rows are advised for this noise in the Hessian, on a quarter of the budget [edge_cases].
ADVISED_NOISE = 0.6
# With fewer, a sandwich's standard errors mean little.
ROWS_PER_PARAMETER = 8

# What `plan` expects: the early steps, and the rows clipped for each unit of noise [planning].
FORECAST_EARLY_STEPS, FORECAST_CLIPPED = 3, 2.0
