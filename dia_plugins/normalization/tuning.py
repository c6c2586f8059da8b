"""The tuned constants of normalization.

Each heading says where its values come from; see docs/methods/validation.md#data.
"""

# The reference. Judgement.
REFERENCE_IONS = 2000  # on which runs are compared
FAILED_SCATTER = 3  # times the usual run's median deviation
LEAST_FAILED_LOG2 = 0.3  # and at least this deviation, for a run to have failed

# The unchanged ions. Judgement.
PRIOR_RUNS = 4  # an ion's own variance counts as much as the trend's from this many on
MIN_PROTEINS = 20  # with fewer, each is taken for a list
CLEAR_CHANGE = 0.4  # SD of log2 areas; two equal groups that differ 1.7-fold

# A run's bias. Judgement.
MIN_FOR_CURVES = 50  # ions in a run's fit; fewer give only a median
MIN_FOR_MEDIAN = 5  # unless the user names them
BIAS_ROUNDS = 3  # of choosing the unchanged ions and fitting
SEARCH_IONS = 5000  # that are fitted in the earlier rounds
FINAL_IONS = 20_000  # and in the last

# The curves. Set on CPTAC Study 6.
CURVE_FOLDS = 5  # by which a term must prove itself
MAX_SWEEPS = 6  # over the terms
DRIFT_NODES = 10  # of the terms that change with time

# The simpler methods that ours is compared with. Judgement.
LOW_CV_SHARE = 0.4  # of the ions, which are taken as unchanged

# That comparison. Judgement, for speed.
COMPARED_RUNS = 16  # at most
COMPARED_IONS = 10_000  # the same
HELD_OUT = 0.25  # the share of those that no method is fitted to

# Whether the data support a method. Judgement.
NO_SIGNAL = 0.02  # of the upper quartile of the runs
SUPPORT_IONS = 2000  # on which that is tried
SUPPORT_RUNS = 12  # the same
SUPPORT_FOLDS = 4  # of proteins
SURE_CURVES = 500  # unchanged ions from which curves need no proof
SURE_SET = 100  # the same for the set of those ions
STEADY_SD = 0.25  # in log2, of an ion that hardly varies
NEARLY_ALL = 0.9  # of the ions

# The checks of the assumption. Judgement.
LOW_SIGNAL = 0.25  # of what the fuller runs have
MAX_NAMED_SD = 0.5  # in log2, of proteins that the user names as unchanged
MANY_CHANGED = 0.4  # of the proteins
MOST_CHANGED = 0.5  # the same

# What the design allows. Set on the lipids, the two plates, and simulations.
MIN_BATCH_RUNS = 3  # in fewer, a batch's mean is mostly the biology of its samples
MIN_DRIFT_CONTROLS = 4  # in a batch, to show its drift
COHORT = 50  # samples; so many are seldom injected group by group
DESIGN_IONS = 300  # on which the runs' roles are checked
REPEATS_APART = 3  # times the usual distance to the nearest control
LIKE_SAMPLES = 0.85  # of the distance between two samples
CLEAR_DIFFERENCE = 10  # times the scatter of repeats, for its size to be compared
LEAST_STRETCH = 1.2  # of a batch's differences, to change its scale
STRETCH_P = 1e-3  # of the sign test for that

# The model of batches and drift. Set on the same.
RUNS_PER_DEGREE = 10  # of the drift's polynomial
MAX_DEGREE = 10  # of the drift that the batches share
LOW_DEGREE = 3  # of each batch's own
BATCH_FREEDOM = 10  # from so many ions on, a batch's own variance counts as much as all batches'
UNUSUAL_SDS = 4  # from the usual run
BATCH_ROUNDS = 8  # of robust weights

# Whether a correction is kept. Set on the same.
MIN_JUDGES = 3  # repeats by which it can be judged
JUDGING_FOLDS = 5  # in which those are held out
JUDGED_IONS = 500  # on which it is
HELD_OUT_IN_A_ROW = 5  # samples, since neighbours may be of one subject
WORTH = 0.99  # of the CV without the step, which it must beat
MIN_SIBLINGS = 20  # peptides that share a protein, to tell what is technical
SURE_PEPTIDES = 3  # more do not average out what they share in digestion and in the spray
BEYOND_TECHNICAL = 10  # in mean squares, for a protein's shift to be spared
MOST_SPARED = 0.25  # of the proteins; with more, the shifts are technical after all
