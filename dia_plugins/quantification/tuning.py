"""The tuned constants of quantification.

Each heading says where its values come from; see docs/methods/validation.md#data.
"""

# The fit of a peak's fragments. Set on planted peaks, and simulations.
EVEN_SNR = 50.0  # at which the sum and the fitted shape count alike
SHAPE_SNR = 17.0  # a clearer peak tells no more of the shape
PRIOR_FRAGMENTS = 2  # the noise counts as much as the disagreement of so many
MISJUDGED = 0.1  # of the signal that was taken for interference, as an error of the quantity
ERROR_FLOOR = 0.02  # of the quantity: boundaries and the spacing of scans
FIT_ROUNDS = 3  # of fitting and weighting
OUTLIER_SDS = 3.0  # a point this far above the fit keeps half of its weight
MIN_SHARE = 1e-3  # of a fragment in its precursor
PRIOR_VARIANCE = 0.08**2  # times a share is its variance at first, which makes the fit a plain sum
PRIOR_RUNS = 10  # the evidence that this stands for

# Gaps and lost signal. Judgement.
CLEAR_SNR = 20.0  # in a weaker peak, noise makes cliffs and straight lines too
ENOUGH_POINTS = 4.0  # over the peak width; with fewer, any peak is made of those
CLIFF = 0.5  # of the height, lost in one step
DRY = 0.2  # of the lowest background; less is no spray
STRAIGHT = 0.002  # of the height, beyond what rounding to whole numbers bends a line
LOST_BELOW = 1 / 8  # of the quantity that the other runs suggest
LOST_IN_DROPOUT = 0.95  # the share of peaks; interference stands in for the others
LEAST_LOG_ODDS = 9.0  # beyond the log of the number of peaks, for the choice among stretches

# Peptides and proteins. Judgement.
REFERENCE_RUNS = 50  # that MaxLFQ compares each run with
BETWEEN_PEPTIDES = 0.1  # the SD of their log ratios that no measurement explains
WEIGHTING_ROUNDS = 3  # of the precursors' weights

# Fractions, by the overlap of their precursors. Judgement.
# Cosines between the square roots of two runs' areas
SAME_SAMPLE = 0.9  # above this, two files of a replicate are repeat injections
SAME_FRACTION = 0.3  # above this, files of two replicates are one fraction
WHOLE_IS_FRACTION = 0.7  # a replicate's only file must be this like a fraction to be one
LEAST_SHARE = 0.1  # of a precursor, from which the rest of it can be told

# Curves and repeats. Judgement.
MIN_SERIES_RUNS = 3  # for a CV or a curve
MIN_LOG_SLOPE = 0.5  # of the response, for it to follow the concentration
WORSE_SHARE = 0.2  # by which an error must rise to be worse
WORSE_POINTS = 2.0  # and in percent, since a small error of few runs varies widely

# Outlying runs.
MIN_COMPARED_RUNS = 3  # with fewer, none can stand apart
OUTLYING_RUN_SDS = 3.5  # of the modified z-score (Iglewicz and Hoaglin 1993)
