"""The tuned constants of the search.

Each heading says where its values come from; see docs/methods/validation.md#data.
"""

# The first search. Set on the two real DIA runs, and simulations.
CONFIDENT_Q = 0.05  # of the hits that are calibrated on
FOR_MASSES = 400  # of the best precursors
FOR_WIDTH = 250  # the same
MIN_FOR_WIDTH = 3  # precursors, to measure it
MIN_FOR_TIMES = 12  # the same
MIN_TOLERANCE_PPM = 8.0  # weak centroids scatter more than those that set it
USUAL_TOLERANCE_PPM = 20.0  # where nothing can be measured
USUAL_FWHM_S = 12.0  # the same; that of PARADIAS
MAX_ANCHORS = 3000  # of the alignment
KNOTS = 50  # of the map from a library's retention
POINTS_PER_FIT = 80  # of its lowess
UNKNOWN_SHIFT_S = 20.0  # of a run that could not be aligned

# Samples. Judgement, for speed.
MEASURED_PER_RUN = 8000  # hits of the first search
MAX_EXAMPLES = 20_000  # for the predictors
TRAINING_RUNS = 4  # for the ranking of hits

# Measuring a hit. Set on the two real DIA runs, and simulations.
MEASURED_REACH_S = 40.0  # on either side
MIN_MEASURED_SCANS = 5  # the same
FEW_HITS = 1000  # hits, among which most may be true
MAX_RISE = 1.5  # of an ion over its height at the apex; the rest is another analyte

# Peak length and retention. Set on the same.
PEAK_LENGTH_FWHM = 3  # the whole length of a peak
NORMAL_SD = 3.0  # errors of retention have heavier tails beyond this

# The prefilter. Set on the same.
MIN_SIGNIFICANCE = 1.0  # of a centroid that it counts
MS1_WEIGHT = 0.5  # of each of the first two isotopes

# With a library. Set on the same.
MIN_NEIGHBOURS = 20  # in m/z, among which a decoy draws its retention
NEIGHBOURHOODS = 50  # at most
DECOY_TURNS = 3  # rearrangements that are tried
MAX_SHARED = 0.2  # of its target's intensity, that a decoy may share
PREFILTER_HITS = 2  # of each precursor in each run
RIVAL_SHARE = 0.5  # of the first one's score, for another to be kept
CALIBRATION_TARGETS = 10_000  # enough for the first search
MAX_STRIDE = 4  # which takes at least every so many

# Without a library. Set on the same.
HITS_PER_SLOT = 80  # that the prefilter keeps in half a peak's width
USUAL_WIDTH_MZ = 12.0  # of a window; a wider one keeps more
FAINTEST = 0.005  # of a peptide's tallest predicted ion
USUAL_LENGTH = 12  # of a peptide whose ions have a weight of 1
LOG_RARITY = -1.0  # of each missed cleavage, variable modification and charge beyond 2
RANDOM_PEPTIDES = 3000  # that fix the scale of retention
CALIBRATION_STRIDE = 4  # among the rarer kinds, of which the predictors need examples too

# Matching and claiming. Set on the same.
SEEN_SHARE = 0.6  # the chance that a true peptide's tallest fragment shows
MIN_SEEN = 0.01  # the same for its faintest
CLAIM_FWHM = 1.5  # on either side of an apex
TAIL_FWHM = 5  # and as far as this, while the signal falls
TAIL_RISE = 1.3  # from one scan to the next; more begins another peak
MIN_FREE = 0.5  # of its significance, for a precursor to claim the rest

# Apexes. Set on the same.
APEXES = 3  # of a precursor in a run
MATCH_RANGE = 8.0  # a further apex is no more than this below the best
WINDOW_FWHM = 2.2  # on either side of an apex

# The consensus and the shortlist. Set on the same.
TIMES_KEPT = 3  # of a precursor, while the runs vote
MIN_DECOYS = 1500  # in the shortlist
DECOYS_PER_TARGET = 0.1  # the same
MIN_TRAINING_DECOYS = 3000  # of a run, to train the ranking on
TRAINING_DECOYS_PER_TARGET = 0.4  # the same
PER_SD = 3.0  # of the best decoys, which gives scores about the scale of the match

# Extraction. Judgement.
REACH_FWHM = 5  # on either side of the consensus time
REACH_SPREADS = 3  # of the alignment, beyond that
MIN_REACH_SCANS = 8  # in any case
FIRST_BOUNDARY_FWHM = 1.25  # on either side, which holds 99.7% of a Gaussian

# Sage's suggestions. Set on the two real DIA runs.
PEAKS_SEARCHED = 150  # of a component
MIN_MATCHED = 3  # peaks
SUGGESTIONS = 10, 3  # that are kept of a whole window, and of one guessed precursor

# A refined library. From DIA-NN.
MIN_CORRELATION = 0.5  # of a fragment with the elution profile
B_ION_PENALTY = 0.1  # on that
MIN_FRAGMENTS = 3  # of an entry

# A library from components. Judgement, and the assays of Schubert et al. (2015).
SAME_TIME_FWHM = 0.75  # of a precursor and a component
MIN_IN_COMPONENT = 2 / 3  # of a precursor's ions, for the component to be its spectrum
MAX_ION_CHARGE = 2  # that is annotated
MIN_ASSAY_IONS = 4  # of a precursor
MAX_ASSAY_IONS = 6  # the same
MIN_ASSAY_MZ = 100.0  # of such an ion
MAX_ASSAY_MZ = 2000.0  # the same
ISOLATION_REACH_MZ = 100.0  # from the precursor; an all-ions window counts no further
MIN_EXPLAINED = 0.5  # of an ion's trace, by the shape of its precursor
MIN_ORDINAL = 3  # shorter ions are common to many peptides
