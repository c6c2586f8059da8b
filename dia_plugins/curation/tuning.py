"""The tuned constants of curation.

Each heading says where its values come from; see docs/methods/validation.md#data.
"""

# The sample that is calibrated on. Judgement, for speed.
ANCHORS_PER_RUN = 250  # with so many in the usual run, no more are sought
SAMPLE_SIZE = 400  # analytes in each round of the calibration
SAMPLE_ROUNDS = 8  # at most

# Transitions that are offered. Judgement.
FEW_FRAGMENTS = 2  # with fewer quantitative fragments, the others are taken for qualifiers

# Candidate peaks. Judgement.
SURE_SNR = 30.0  # a taller peak is hardly more likely to be the right one
NOISE_SNR = 2.0  # a lone trace has no evidence up to here
ALONE_SNR = 8.0  # and all that it can have from here on
ALONE_EVIDENCE = 3.0  # which is this much
LIBRARY_POWER = 4  # of the cosine with the library, as a factor on the evidence
WORST_LIBRARY_FACTOR = 0.2  # a library from another instrument must not hide a clear peak
WORST_MASS_FACTOR = 0.3  # nor must mass errors

# The consensus of the runs. Judgement.
CONSENSUS_SEEDS = 8  # candidates from which a consensus is grown
PROFILE_POWER = 8  # of the cosine between a candidate's spectrum and the consensus
WORST_PREDICTION_FACTOR = 0.4  # on the support of a consensus far from the predicted time
SHADOW_FACTOR = 0.25  # the same where a lighter twin elutes
MEMBER_FIT = 0.3  # a candidate that fits a consensus this well seeds no other

# Who has a say in the consensus. Judgement.
SPIKED_WEIGHT = 3.0  # of a standard's or a QC's say in which compound is the analyte

# A peak's identity. Set on the bile acids, the plasma runs and the assays.
# The weight of a strong peak in one trace, which only its time ties to the analyte. Until the runs
# show more, a chromatogram is taken to hold one such rival.
LONE_WEIGHT = 20.0
PRIOR_RUNS = 2.0  # the evidence that this stands for
SPIKED_ODDS = 50.0  # that a calibration standard or a QC shows the analyte
LISTED_ODDS = 9.0  # that some run shows an analyte which has an explicit time
STALE_SHARE = 0.03  # of explicit times, which say nothing of where the analyte is now
REPEATING_SHARE = 0.5  # of a rival's weight stays at its own time; the rest may turn up anywhere
RIVAL_BINS = 64  # of time, at most, in which rival compounds are counted
IDENTITY_ROUNDS = 6  # of the fit

# The choice of each run's peak. Set on the same.
FAINT_EVIDENCE = 0.25  # times the root of the runs; evidence here includes the spectrum
PRESENT_EVIDENCE = 0.5  # from here on, a candidate is a peak of something
CERTAIN_EVIDENCE = 10.0  # more says nothing new
FAINT_SNR = 3.0  # the usual limit of detection
FOUND_PROBABILITY = 0.5  # that a candidate is the analyte, for it to be found
MIN_LEAD = 0.7  # of all candidates' probability, lest two be too close to call
DOUBT_PROBABILITY = 0.05  # a strong peak of the input that is less likely gives way
REACH_SPREADS = 1.5  # around the expected time, where a faint peak is sought
SURE_FWHM = 1.0  # an expected time with a larger error may miss the peak

# Boundaries and anchors. Judgement.
PUBLISHED_FOOT = 0.05  # Avant-garde's: of the apex, where a peak ends
PUBLISHED_MATCH = 0.25  # Avant-garde's: the match with the apex's spectrum, at which it does
ANCHOR_EVIDENCE = 2.5  # a candidate's evidence times its agreement with the other runs
ANCHOR_SNR = 5.0  # of a transition whose mass error is calibrated on

# The fitness of a subset of transitions. From Avant-garde.
LIBRARY_WEIGHT = 0.05  # of the library's term

# A transition's agreement with the others. Judgement.
RATIO_TOLERANCE = 0.15  # relative scatter of a clean transition's area
SHAPE_TOLERANCE = 0.005  # 1 - cosine between clean transitions
STRICTNESS = 0.1  # the power by which a taller transition is allowed less disagreement
ALLOWANCE = 0.9  # the disagreement that a clear transition of usual size is allowed
HALF_ALLOWANCE_SNR = 4.0  # at which noise halves that
CORRELATED_POINTS = 2.0  # interpolation makes neighbouring points share their noise
SMOOTHED_NOISE = 0.5  # what smoothing leaves of the noise in a shape
MAX_LOSS = 3.0  # the most that one observation counts

# The genetic search. Judgement; benchmarks/genetic_search.py compares it with trying all subsets.
MAX_EXHAUSTIVE = 24  # transitions whose subsets can all be tried: 17 million
POPULATION = 40  # subsets
ELITE = 10  # of which so many outlast a generation
CROSSOVER = 0.9  # Avant-garde's probability
PATIENCE = 20  # generations without a better answer
MAX_GENERATIONS = 100  # in any case

# Whether dropping a transition improves the quantity. Judgement.
WORTHWHILE_ERROR = 0.03  # the least error that a transition must add
USUAL_SCATTER = 0.05  # of a clean transition's area
USUAL_MISFIT = 0.05  # of that area in its shape, as transitions are measured in turn
MAX_ERROR = 0.25  # the most that one observation counts
CLEAR_SNR = 5.0  # a peak with less is too faint to judge transitions by

# The scores of a peak. Judgement.
MAIN_SHARE = 0.8  # of the signal, which the main transitions hold
MIN_MAIN = 3  # how many those are at least
UNSEEN_QUALITY = 0.25  # times that of whatever lies within its boundaries

# PeakQuality. Judgement and planted faults.
HALVING_SNR = 5.0  # at which weak signal halves it
NAMED_BELOW = 0.7  # a flaw that leaves less of the quality is named
ENOUGH_SCANS = 9  # across a peak
SMALL_SHARE = 0.05  # a change in a smaller share counts less than in proportion
SAME_SHAPE = 0.01  # smaller gaps between shapes are noise
OUTSIDE_WINDOW_SDS = 10.0  # the time error of a peak outside its explicit window
