"""The tuned constants of the predictors.

Each heading says where its values come from; see docs/methods/validation.md#data.
"""

# Examples. Judgement.
MIN_IONS = 2  # one ion alone says nothing about ratios
PEPTIDES_PER_DEGREE = 100  # of the polynomial in time
MAX_DEGREE = 6  # of that
FOLDS = 3  # each is predicted by models of the others

# Which model is trained. Judgement, with held-out peptides as the check.
MAX_EXAMPLES = 30_000  # in all
MAX_FOR_LINEAR = 4000  # for one fold, as few terms need no more
MIN_FOR_NETWORK = 1001  # it overtakes the linear model at some 500, but first torch must load
MIN_FOR_ERROR = 10  # examples, to report that of retention

# The linear model of intensities. The same.
PRIOR_RIDGE = 10.0  # in ions
ITERATIONS = 25  # held-out peptides gain nothing from more

# The network. The same.
DIMENSIONS = 8  # in which a residue is embedded
HIDDEN = (64, 48)  # layers
LEARNING_RATE = 0.01  # for the first half of the steps; it then falls to 0
WEIGHT_DECAY = 0.1  # of AdamW
BATCH = 32  # precursors
EPOCHS = 25  # at most
MAX_STEPS = 2000  # for speed

# Retention. The same.
DAMPING = 0.35  # with less, a real library's long peptides are predicted too late
RETENTION_RIDGE = 5.0  # in peptides
MIN_PEPTIDES = 10  # with fewer, the published coefficients stay
FEW_PEPTIDES = 300  # with so many, the ridge is doubled
TRIMMINGS = 2  # of outliers
MAX_DEVIATIONS = 4.5  # median absolute ones, or 3 standard deviations
