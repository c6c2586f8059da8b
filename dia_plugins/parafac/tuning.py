"""The tuned constants of the decomposition.

Each heading says where its values come from; see docs/methods/validation.md#data.
"""

# Calibration by tall ions. Judgement.
LANDMARK_POWER = 4  # moments of so high a power of a trace see only its tallest peak
LANDMARK_REACH_S = 45.0  # of those moments, on either side of its tallest point
LANDMARK_SHARE = 0.8  # of a bin's powers that must lie there
LANDMARKS_PER_RUN = 20_000  # at most
MAX_ANCHORS = 3000  # of the alignment
NEIGHBOURS = 40  # in time, whose commonest shift a landmark must have
CHANCE_GAP_PPM = 60.0  # between the peaks of two scans; a wider gap is chance
MAX_GAP_PPM = 100.0  # and up to here, that chance is counted
PAPER_FWHM_S = 12.0  # that of PARADIAS, where nothing can be measured
PAPER_TOLERANCE_PPM = 40.0  # the same

# Slices. Judgement.
CORE_FWHM = 5.0  # the length of one
MARGIN_FWHM = 1.5  # on either side, shared with its neighbours
SLACK_FWHM = 0.2  # two slices may each see an apex just beyond their common edge
FWHM_CYCLES = 1.5, 40.0  # beyond these, a slice would be too short to fit or too long to hold

# Bins. Judgement.
MIN_LIFE_FWHM = 0.25  # for which a bin's signal must last
MIN_COHERENCE = 0.2  # correlation of a bin with itself one scan later
MIN_NOISE = 0.03  # as a share of a bin's sum of squares: no peak follows the model exactly

# The solver. Judgement; benchmarks/library_rank_search.py compares it with the published one.
SWEEPS = 4  # over the components of a bin, which cost little beside reading its cells
CONVERGED = 1e-4  # squared steps of a sweep, as a share of the bin's sum of squares
MAX_SHIFT_STEP = 0.5  # in cycles, of a component in one run

# The search for the rank. The same. Sizes are in units of a bin's noise, whose sum of squares is 1.
PROFILE_FLOOR = 0.1  # that of PARADIAS: of a profile's maximum, below which it has no peak
MAX_RIDGE_GAP = 1  # of a ridge in the wavelet search for peaks
TRIES_PER_SEED = 8  # bins that are tried for a new component
MAX_SEED_COSINE = 0.5  # between what two seeds would explain
MIN_NOVELTY = 0.1  # of a seed beside the components that there are
MIN_PROJECTION = 0.15  # of a bin on a seed
MIN_SEED_GAIN = 0.4  # that a seed must promise
# Sizes are in units of a bin's noise, so a bin of pure noise has a sum of squares of 1.
MIN_GAIN = 0.8  # that a component must add to the fit
SPARSITY_PENALTY = 0.25  # on each peak of a spectrum
MIN_PEAK = 0.3  # in the last spectra
ITERATIONS = 6  # of the solver in each step
ITERATIONS_AFTER_PRUNING = 2  # the same
LAST_ITERATIONS = 20  # for the chosen model
GROWTH = 0.4  # of the rank in one step
PATIENCE = 2  # steps without a better model
PATIENCE_IN_RANKS = 10  # where a step adds one component
MAX_STEPS = 30  # in any case

# Components. Judgement.
MIN_PEAKS = 3  # in a spectrum
COSINE_POWER = 4  # of a bin's cosine with an elution, as a factor on its height
MIN_COSINE = 0.5  # for the bin to follow that elution
MIN_CONGRUENCE = 0.8  # of two spectra that are duplicates
SAME_TIME_FWHM = 0.5  # between their apexes

# Guessing a precursor. Judgement.
MIN_ENVELOPE_FIT = 0.8  # to that of an average peptide
MIN_ENVELOPE_SHARE = 0.1  # of the best envelope, for another to be searched
MAX_PRECURSORS = 3  # of a component
MAX_ENVELOPES = 6  # that are tried for those
LONE_CHARGE = 2  # of a peak whose isotopes are not seen
LONE_WEIGHT = 0.3  # and its weight
PAIRED_PEAKS = 40  # the tallest, among which pairs of b and y ions are sought
PAIRED_CHARGES = (2, 3)  # of the precursors that those suggest
ISOTOPE_SLACK_DA = 0.02  # within which one of them is another's isotope
VOTE_PER_PAIR = 0.4  # for a precursor
MIN_PAIRS = 3  # for a precursor without a peak; two often agree by chance
MIN_VOTE = 0.25  # of the best precursor's
