"""The instrument's mass errors in MS2 and in MS1, from the peptides of a first search."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from statsmodels.robust.norms import TukeyBiweight
from statsmodels.robust.robust_linear_model import RLM
from statsmodels.robust.scale import mad

from dia_plugins.arrays import Floats
from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.confidence.qvalues import competition_q_values
from dia_plugins.deconvolution.slices import Plan
from dia_plugins.identification.mass_errors import MassError, MassErrors, Tolerances, error_terms
from dia_plugins.identification.search import Hit, best_hits, search
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import Spectrum

FIRST_TOLERANCE_PPM = 50.0
_SURVEY_REACH_PPM = 500.0  # the first search needs no MS1, so it may be off by this much
_SURE_Q = 0.1
_MIN_PEPTIDES, _MAX_PEPTIDES = 8, 1000
_PEPTIDES_PER_DEGREE, _MAX_DEGREE = 30, 3
_SAME_ERROR_PPM = 15.0
_MIN_CONTRAST = 3.0  # between the commonest error and what chance gives
_TOLERANCE_SD = 4.0
_MIN_TOLERANCE_PPM = 5.0


def recalibrate(
    plan: Plan,
    sample: Sequence[Spectrum],
    proteins: Mapping[str, str],
    settings: LibrarySettings,
    threads: int,
) -> MassErrors:
    """Search some spectra widely, for plain peptides alone, and fit the errors of the sure ones.

    A level with too few of them is left as it is, with the bins' tolerance within 20 to 40 ppm.
    """
    reach_ppm = max(settings.search_tolerance_ppm or 0, FIRST_TOLERANCE_PPM)
    plain = settings.model_copy(update={"missed_cleavages": 0, "variable_modifications": {}})
    blind = [one._replace(precursors=()) for one in sample]
    found = search([blind], proteins, plain, Tolerances(reach_ppm, reach_ppm), threads, depth=1)
    sure = _sure(best_hits([hit for _, hits in found for hit in hits], depth=1))
    both = [(sample[hit.spectrum], Ladders.of([hit.peptide], [hit.charge])) for hit in sure]
    of_survey = [_survey_errors(plan, one, own) for one, own in both]
    of_fragments = [_errors(own.ions.mz, one.mz, one.time_s, reach_ppm) for one, own in both]
    unknown = MassError(float(np.clip(plan.calibration.tolerance_ppm, 20, 40)))
    levels = (
        fit_errors(of_survey, _SURVEY_REACH_PPM) or unknown,
        fit_errors(of_fragments, reach_ppm) or unknown,
    )
    chosen_ppm = settings.search_tolerance_ppm
    return MassErrors(*(e._replace(tolerance_ppm=chosen_ppm or e.tolerance_ppm) for e in levels))


def fit_errors(by_peptide: Sequence[Floats], reach_ppm: float) -> MassError | None:
    """From each peptide's rows of m/z, time and error, most of which may be chance.

    The commonest error is the start. The robust fit then draws in the rows that are near it.
    """
    if sum(len(rows) > 0 for rows in by_peptide) < _MIN_PEPTIDES:
        return None
    peptide = np.arange(len(by_peptide)).repeat([len(rows) for rows in by_peptide])
    mz, time_s, error_ppm = np.vstack(by_peptide).T
    ordered = np.sort(error_ppm)
    alike = np.searchsorted(ordered, ordered + 2 * _SAME_ERROR_PPM) - np.arange(len(ordered))
    left_ppm = error_ppm - np.median(ordered[alike.argmax() :][: alike.max()])
    band_ppm = 2 * _SAME_ERROR_PPM
    for _ in range(3):
        near = abs(left_ppm) <= band_ppm
        peptides = len(np.unique(peptide[near]))
        if peptides < _MIN_PEPTIDES:
            return None
        ranges = np.quantile([mz[near], time_s[near]], [0, 1], axis=1).T
        terms = error_terms(mz, time_s, ranges, min(peptides // _PEPTIDES_PER_DEGREE, _MAX_DEGREE))
        fit = RLM(error_ppm[near], terms[near], TukeyBiweight()).fit()
        left_ppm = error_ppm - terms @ fit.params
        tolerance_ppm = max(_TOLERANCE_SD * float(mad(left_ppm[near])), _MIN_TOLERANCE_PPM)
        band_ppm = min(tolerance_ppm, reach_ppm)
    close = abs(left_ppm) <= tolerance_ppm / 2
    if close.mean() < _MIN_CONTRAST * min(tolerance_ppm / 2 / reach_ppm, 0.2):
        return None
    return MassError(tolerance_ppm, peptides, float(np.median(error_ppm[near])), fit.params, ranges)


def _sure(hits: Iterable[Hit]) -> list[Hit]:
    """The best hit of each target that passes a loose FDR."""
    best = {hit.peptide: hit for hit in sorted(hits)}
    if not (found := sorted(best.values(), reverse=True)):
        return []
    is_decoy = np.array([hit.is_decoy for hit in found])
    q = competition_q_values(np.array([hit.hyperscore for hit in found]), is_decoy)
    return [found[at] for at in np.flatnonzero((q <= _SURE_Q) & ~is_decoy)[:_MAX_PEPTIDES]]


def _survey_errors(plan: Plan, spectrum: Spectrum, ladder: Ladders) -> Floats:
    """Of the peaks near a precursor that have a next isotope, in the nearest scan of one run."""
    scans = plan.survey_scan_at(spectrum.time_s)
    rows = _errors(ladder.precursor_mz, scans.mz, spectrum.time_s, _SURVEY_REACH_PPM)
    next_mz = rows[:, 0] * (1 + 1e-6 * rows[:, 2]) + ISOTOPE_DA / ladder.charge
    gaps_ppm = 1e6 * abs(scans.mz / next_mz[:, None] - 1).min(1, initial=1)
    return rows[gaps_ppm <= max(plan.calibration.tolerance_ppm, _SAME_ERROR_PPM)]


def _errors(ions_mz: Floats, peaks_mz: Floats, time_s: float, reach_ppm: float) -> Floats:
    error_ppm = 1e6 * (peaks_mz / ions_mz[:, None] - 1)
    ion, peak = np.nonzero(abs(error_ppm) <= reach_ppm)
    return np.column_stack((ions_mz[ion], np.full(len(ion), time_s), error_ppm[ion, peak]))
