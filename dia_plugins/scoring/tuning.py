"""The tuned constants of scoring.

Each heading says where its values come from; see docs/methods/validation.md#data.
"""

import math

# Candidate peaks. Judgement.
CONSECUTIVE_POINTS = 3  # Avant-garde's, at which three fragments have signal
MIN_EVIDENCE = 0.5  # DIA-NN's, of summed correlations
EVIDENCE_RANGE = 2.0  # DIA-NN's, below the best candidate
SAME_APEX_POINTS = 2  # between a candidate and the search's apex

# Candidates near an expected time. Judgement.
NEAR_SPREADS = 3  # of the alignment

# Features of chromatograms. Judgement.
WINDOW_FWHM = 2.2  # DIA-NN's: a peak is scored on its apex and so far to either side
TIGHT = 0.45  # DIA-NN's, of the mass tolerance
TIGHTER = 0.2  # DIA-NN's too
LIBRARY_FLOOR = 0.02  # of the most intense fragment; added to every library intensity
LIBRARY_CV = 0.3  # how far a true fragment's height may lie from the library's

# Features of spectra. Set on the two real DIA runs.
FAINT_ION = 0.2  # of a mean ion; a library's intensities are not trusted below this

# Shared fragments in a search. Set on the two real DIA runs, and simulations.
ONE_FRAGMENT = 1.5  # of summed correlations
MIN_FREE_SHARE = 0.25  # of the significance, for a peak that shares one fragment to stay
GOOD_MATCH = math.log(100)  # of the centroids that are left, for a peak to stay in any case

# Which classifier is trained, and the linear one. Judgement, and simulations.
LINEAR_ROUNDS = 6  # of choosing peaks and fitting
FIXED_FAMILIES = 70  # the fixed score has as much say as so many peptides
YIELD_Q = 0.01, 0.02, 0.05, 0.1  # over which a round's yield is averaged
MAX_ROWS = 250_000  # candidates; more would teach nothing new
MAX_LINEAR_ROWS = 15_000  # the same for one linear fit
MIN_FAMILIES = 20  # of targets and of decoys, for any training
MIN_TREE_FAMILIES = 100  # the same for trees
MAX_TREE_ROWS = 6000  # of one forest, for speed
MIN_NETWORK_DECOYS = 1000  # measurements; see benchmarks/classifiers.py
MIN_NETWORK_FAMILIES = 200  # and of each kind
NETWORK_SHARE = 0.5  # of the run score; the boosted half steadies it where decoys are few
MAX_MISSING_GAP = 0.2  # between targets and decoys, in the share that has a feature

# Cross-validation, and the rows that trees and networks learn from. Judgement.
FOLDS = 4  # of each assignment
LIKELY_Q = 0.3  # targets beyond this are left out
EASY_DECOYS = 0.6  # rows below this quantile of the decoys are plainly noise
EASY_KEPT = 0.15  # and this share of them is kept

# Boosted trees. Set on the two feature tables and the two real DIA runs.
TREES = 100  # in a forest
EVEN_ODDS = 2.0  # the linear score, in SDs of the decoys, at which the boosting starts from 0
BOOSTING = {  # in LightGBM's names
    **{"learning_rate": 0.12, "lambda_l2": 5, "min_data_in_leaf": 20, "max_bin": 32},
    **{"feature_fraction": 0.4, "bagging_fraction": 0.7, "bagging_freq": 1},
}

# The ensemble. From DIA-NN.
ENSEMBLE = 12  # networks

# The networks. Judgement.
HIDDEN = 25, 20, 15, 10, 5  # DIA-NN's layers
LEARNING_RATE = 0.02  # for the first half of the steps; it then falls to 0
WEIGHT_DECAY = 0.2  # of AdamW
MIN_STEPS = 200  # of the optimizer
MAX_STEPS = 1500  # for speed
EPOCHS = 8  # within those limits
BATCH = 192  # peaks
NOISE_SD = 0.3  # added to the scaled features, against learning single rows by heart

# Evidence from outside a trace. Judgement.
BONUS = 2.0  # in SDs of the decoys' scores; its size bears on the yield, not on the error rate

# Over the study. Judgement.
PLAUSIBLE_ERROR = 0.5  # the PEP up to which scoring may move a peak
TRAINING_PEAKS = 80_000  # the sample that is trained on

# Moved peaks. As curation's default.
MIN_POINTS = 5  # between the boundaries

# Weighting decoys like the targets. Judgement.
IMBALANCE_P = 0.01  # below this, the two differ in a property
PROPERTY_BINS = 6  # for a property with many values
MAX_WEIGHT = 8.0  # beyond this, too few decoys would have to speak for too many targets
RAKING_ROUNDS = 20  # over all properties

# The decoys' distribution. Set on planted peaks, and simulations.
DECOYS_TO_ESTIMATE = 20, 100  # pi0: with the allowance for its error, and without
TAIL_SHARE = 0.2  # of the decoys, to which the tail is fitted
TAIL_POWER = 1.25  # of Weibull's tail
TAIL_DECOYS = 5, 50  # the fewest and the most that the tail is fitted to

# q-values. Judgement.
PI0_FLOOR = 0.25, 0.1  # with many decoys; with few, as in an assay of what is known to be there
MIN_BETWEEN_RUNS = 3  # targets seen elsewhere, for a match between runs
DECOYS_AT_FDR = 3  # with fewer to be expected among all of a run's targets, runs are pooled
CLEAR_SDS = 4.0  # above the usual decoy, for a target to stand clear of them
