"""What to simulate."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Design:
    """Rates are shares, from 0 to 1."""

    targets: int = 100
    entrapments: int = 0  # further targets, of proteins named Foreign..., that are never there
    decoys: int = 0
    runs: int = 6
    transitions: int = 6
    seed: int = 0

    # What the document holds
    heavy: bool = False  # a labelled standard of every peptide, present in every run
    ms1: bool = False  # three isotope traces of the precursor
    library: bool = True
    mass_errors: bool = True
    predicted_times: bool = True

    # Chromatography
    points: int = 120
    step_min: float = 0.047
    fwhm_min: float = 0.2
    gradient_min: tuple[float, float] = (10.0, 70.0)
    drift_min: float = 0.3  # size of each run's smooth, non-linear shift
    jitter_min: float = 0.03

    # Signal
    heights: tuple[float, float] = (1e3, 1e5)  # of the tallest fragment; log-uniform
    noise: float = 40.0
    mass_offset_ppm: float = 2.0  # size of each run's calibration error
    loading_log2: float = 0.3  # size of each run's overall bias
    time_bias_log2: float = 0.3  # size of each run's bias along the gradient

    # Faults
    interfered: float = 0.3  # analytes with one or two spoiled fragments, in half of the runs
    wrong_picks: float = 0.15  # measurements whose input peak is on other signal
    absent: float = 0.1  # measurements without the light peptide
    isomers: float = 0.05  # analytes with a second peak that shares most fragments

    def __post_init__(self) -> None:
        if not 1 <= self.transitions <= 30 or self.runs < 1 or self.points < 30:
            raise ValueError("a design needs 1 to 30 transitions, a run, and 30 points or more")
