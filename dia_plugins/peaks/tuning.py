"""The tuned constants of the measuring of peaks.

Each heading says where its values come from; see docs/methods/validation.md#data.
"""

# Baselines and noise. Judgement.
PEAK_FWHM = 5  # from foot to foot, with a tail
DYNAMIC_RANGE = 1000  # the most that a peak is taken to rise above its noise
QUIET_SDS = 3.0  # a point that is higher above the background belongs to some other peak
MAX_DEVIATION_SDS = 5.0  # the most that one point adds to the noise
MIN_FLANK_POINTS = 3  # to tell the background beside a peak

# Candidate peaks. Judgement.
CANDIDATES = 6  # maxima of the chromatographic score; the input's own pick is one more

# Where a peak ends. Set on PB-Net's traces and the assays.
STRONG_SNR = 10.0  # the usual limit of quantification
MIN_STRONG = 2  # transitions that reach it, for a peak to be strong
TOP_LEVEL = 0.8  # of the height; the centre lies between the crossings there
FOOT = 0.01  # of the apex
BODY = 0.25  # of the apex; boundaries always hold all that is higher
CLEAR_SNR = 25.0  # under it, noise hides how far a peak goes
SKIRT = 0.1  # of the apex; lower down, a level stretch is background and no shoulder
FALL = 0.85  # a stretch is level if it does not fall to this share in half a peak width
CLEAR_SDS = 2.0  # of the noise, by which the far side of a valley must rise
VALLEY_DEPTH = 0.3  # a dip above this share of the apex is a ragged top, not a valley
VALLEY_RISE = 0.03  # of the apex
MIN_EXTENT_FWHM = 0.8  # from the centre; a Gaussian has fallen to a sixth there
MAX_TAIL_FWHM = 3.5  # beyond half height; a tail can run on for minutes
REACH_FWHM = 1.25  # from the centre to the foot of a usual peak
DOUBT_SNR = 5.0  # at which a run's own extent counts as much as the other runs'
EXTENT_SLACK = 1.4  # how far a run's extent may differ from what the other runs suggest

# The boundaries themselves. Set on the same.
BOUNDARY_TRIES = 5  # that are tried for each boundary
NARROWING = 0.2  # giving up this share of the width costs as much as a tolerable error
DIP_SDS = 1.0  # of a trace's jitter, by which a boundary may lie above its valley
SAME_AREA = 0.01  # a tolerable error, as a share of the area
SAME_SDS = 0.7  # and in SDs of its noise
OTHER_SDS = 3.0  # the input's area must be this far off to be replaced

# Labels that elute apart. Judgement.
NARROWER = 1.3  # than the study's, for an analyte's own width to count
WIDER = 1.6  # the same. Interference too can widen a peak.
MIN_FOR_WIDTH = 3  # strong transitions; two may be background
MAX_OFFSET_FWHM = 2.5  # deuterium shifts a peak by less
SAME_SPECTRUM = 0.95  # the cosine between two labels of one compound

# Co-elution. From DIA-NN.
TOP = 6  # the fragments whose co-elution makes a candidate

# Flaws of shape. Judgement and planted faults.
ASYMMETRY_LEVEL = 0.1  # of the height, where asymmetry is measured
SHOULDER_SDS = 2.0  # of the noise, beyond which a rebound is a shoulder
