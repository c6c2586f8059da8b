"""The tuned constants of calibration: the alignment of runs, and their mass errors.

Each heading says where its values come from; see docs/methods/validation.md#data.
"""

# The alignment of runs. Judgement.
MIN_ANCHORS = 3  # with fewer, a wrong peak could not be told from a shift
MIN_RUNS = 3  # aligned ones, to tell how far a usual run is shifted
ANCHORS_PER_KNOT = 4  # of a run's map
MAX_KNOTS = 40  # of a run's map
ROUGHNESS_PENALTIES = (1e4, 100.0, 10.0, 1.0, 0.1)  # among which cross-validation chooses
MIN_SLOPE = 0.05  # so that a map has an inverse

# From a report's chromatograms. Judgement.
WIDTH_PER_FWHM = 2.5  # between the boundaries of a usual peak
MIN_PREDICTIONS = 10  # of times, to calibrate them
UNTRIED_EXPLICIT_FWHM = 1.0  # the error of explicit times that are too few to show their own
MIN_MASS_PEAKS = 20  # to measure a run's mass offset
PUBLISHED_TOLERANCE_PPM = 10.0  # Avant-garde's, where no scatter can be measured
MIN_TOLERANCE_PPM = 5.0  # however small the scatter

# Mass errors. Set on the two real DIA runs, and simulations.
FIRST_TOLERANCE_PPM = 50.0  # of a first search
MS1_REACH_PPM = 500.0  # a first search needs no MS1, so it may be off by this much
MIN_PEPTIDES = 8  # to fit any mass error
PEPTIDES_FOR_DEGREE = 20, 60, 150  # of the polynomials: 1, 2 and 3
SAME_ERROR_PPM = 15.0  # errors this close are taken for the same at the start
MIXTURE_ITERATIONS = 30  # of expectation maximization
MAX_TRUE_SHARE = 0.99  # of the matched peaks; some are always chance
MIN_LOG_ODDS = 12.0  # of the mixture against the floor alone
TOLERANCE_SD = 4.0  # the tolerance, in SDs of the errors that are left
MIN_SD_PPM = 1.25  # the least that this SD is taken to be
