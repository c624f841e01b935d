"""The constants of describing. A dict is by the norm: 1 is Laplace noise, and 2 Gaussian.

Each value is derived in its comment, or names in brackets the study in `experiments/` whose
figures it is held to.
"""

# The core has this many steps times the root of its cells over the noise, in a range [summaries].
STEPS_PER_ROOT_SIGNAL, STEPS = 0.75, (4, 110)
# It has this part of them if only means are asked, which need no detail.
COARSER_FOR_MEANS = 0.5
# The bulk may overhang the core by this part of a step.
OVERHANG = 0.3
# A tail's first gap is this many steps, and at most this part of the bulk's width [summaries].
STEPS_IN_STRIDE, LONGEST_STRIDE = 2.5, 0.25
# Of what locating leaves, a direct sum gets up to this part, and nothing up to this signal, below
# which the sd and the quantiles would lose more than the mean gains. Either part raises the
# histogram's noise 1.8 times [summaries].
MOST_FOR_SUMS, SIGNAL_FOR_SUMS = {1: 0.45, 2: 0.7}, 250.0
# If only means are asked it gets one of these: the first if the histogram would have too little
# signal to show a tail [summaries].
FOR_MEANS_ALONE, SIGNAL_FOR_TAILS = (0.95, 0.6), 80.0
# Its limits then go a little beyond the bulk, if its noise is below this part of their distance,
# and are taken to cut this part of half their distance from the mean [summaries].
CHEAP, CUT_UNSEEN = 0.015, 0.15
# Otherwise they allow for this part of what a heavy tail has beyond the likely one.
OF_A_HEAVY_TAIL = 0.25

# In standard deviations of the noise.
# A count apart from the bulk: near it, where one of 20 empty points passes this once in 15,000
# times, and farther out, where one of 170 does once in 300,000.
APART = 4.5, 5.5
# A count whose place is known, such as the next in a tail, passes this once in 700 times.
CLEAR = 3.0
# Faint counts stand together if they pass the first figure by the second in all. Noise does so
# with a chance under exp(-2 FAINT RUN), once in 700 times.
FAINT, RUN = 0.75, 4.4
# The strongest run beside a lone value, where cells are known to be lacking, and how much more
# for each octave from a binary column's other value, where real ones are rarer [summaries].
LACKING, SIGMAS_PER_OCTAVE = 3.7, 0.1
# A count beside a sure one, where a false one does little harm.
BESIDE = 2.0
# Counts below that are dropped, if their sum is below this and the others hold this part of the
# cells [summaries].
EMPTY, NEARLY_ALL = 1.5, 0.8
# An empty group's size passes this once in 600 times, even under Laplace noise. So does the total
# of a column of labels.
GROUP_SIGMAS = LEAST_TOTAL = 4.0

# A column is found if its counts show this part of its cells.
LEAST_SEEN = 0.4
# Within a bin of a hidden tail, the density falls as this power of the distance.
FALL = 4
# Lightness is one where the leverage at an end, times the kurtosis to the fourth, is the first
# figure. With twice that, a thin tail beside a Gaussian bulk escapes the intervals [summaries].
LIGHT, LIGHTEST = 1.5, 1e3
# A lower kurtosis is what the middle of any column has, so it tells nothing more [summaries].
LEAST_KURTOSIS = 2.5
# A tail is marked as one that may go on from this chance.
MAY_GO_ON = 0.5
# A column's spread is taken to be at least that of this count one step away.
LEAST_SPREAD = 6.0
# The spread is not resolved if splitting the votes accounts for this part of the variance.
UNRESOLVED = 0.4
# A tail is long if its part of the variance, times the column's skewness, is above this. One such
# column in three has an sd over a quarter above its estimate, against one in twenty [summaries].
LONG_TAIL = 0.25
# The 95% interval of Laplace noise is this much wider than a Gaussian's of the same variance.
WIDENING = {1: 1.08, 2: 1.0}
# Its rare large values cost a histogram this factor, at equal variance [summaries].
LAPLACE_PENALTY = 1.1
# In a report, a column of labels gets this part of what one of numbers does, having no tails.
LABELS_OVER_NUMBERS = 0.5
