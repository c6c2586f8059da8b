"""The instrument's mass errors in MS2 and in MS1, from the peptides of a first search."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy.stats import norm
from statsmodels.regression.linear_model import WLS

from dia_plugins.arrays import Floats
from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.confidence.qvalues import competition_q_values
from dia_plugins.deconvolution.slices import Plan
from dia_plugins.identification.mass_errors import MassError, MassErrors, Tolerances, error_terms
from dia_plugins.identification.search import Hit, best_hits, search
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import Spectrum

_FIRST_TOLERANCE_PPM = 50.0
_SURVEY_REACH_PPM = 500.0  # the first search needs no MS1, so it may be off by this much
_SURE_Q = 0.1
_MIN_PEPTIDES, _MAX_PEPTIDES = 8, 1000
_PEPTIDES_FOR_DEGREE = 20, 60, 150  # of the polynomials: 1, 2 and 3
_SAME_ERROR_PPM = 15.0
_ITERATIONS, _MAX_SHARE = 30, 0.99
_MIN_LOG_ODDS = 12.0  # of the mixture against the floor alone
_TOLERANCE_SD, _MIN_SD_PPM = 4.0, 1.25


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
    reach_ppm = max(settings.search_tolerance_ppm or 0, _FIRST_TOLERANCE_PPM)
    plain = settings.model_copy(update={"missed_cleavages": 0, "variable_modifications": {}})
    blind = [one._replace(precursors=()) for one in sample]
    found = search([blind], proteins, plain, Tolerances(reach_ppm, reach_ppm), threads, depth=1)
    sure = _sure(best_hits([hit for _, hits in found for hit in hits], depth=1))
    both = [(sample[hit.spectrum], Ladders.of([hit.peptide], [hit.charge])) for hit in sure]
    of_survey = [_survey_errors(plan, one, own) for one, own in both]
    of_fragments = [_errors(own.ions.mz, one.mz, one.time_s, reach_ppm) for one, own in both]
    unknown = MassError(float(np.clip(plan.calibration.tolerance_ppm, 20, 40)))
    levels = fit_errors(of_survey) or unknown, fit_errors(of_fragments) or unknown
    chosen_ppm = settings.search_tolerance_ppm
    return MassErrors(*(e._replace(tolerance_ppm=chosen_ppm or e.tolerance_ppm) for e in levels))


def fit_errors(by_peptide: Sequence[Floats]) -> MassError | None:
    """From each peptide's rows of m/z, time and error, most of which may be chance.

    The errors are a mixture of a normal distribution around the curve and a level floor, which is
    fitted by expectation maximization from the commonest error. None if the floor alone will do.
    """
    if sum(len(rows) > 0 for rows in by_peptide) < _MIN_PEPTIDES:
        return None
    peptide = np.arange(len(by_peptide)).repeat([len(rows) for rows in by_peptide])
    rows = np.vstack(by_peptide)
    usual_ppm = _commonest(rows[:, 2])
    # Over a wider range the floor is not level, since peptides' masses cluster.
    is_used = abs(rows[:, 2] - usual_ppm) <= _FIRST_TOLERANCE_PPM
    peptide, (mz, time_s, error_ppm) = peptide[is_used], rows[is_used].T
    left_ppm, sd_ppm = error_ppm - usual_ppm, _SAME_ERROR_PPM / 2
    near = abs(left_ppm) <= _SAME_ERROR_PPM
    degree = int(np.searchsorted(_PEPTIDES_FOR_DEGREE, len(np.unique(peptide[near])), "right"))
    ranges = np.quantile([mz, time_s], [0.02, 0.98], axis=1).T + np.array([0, 1e-6])
    terms, share = error_terms(mz, time_s, ranges, degree), near.mean() / 2
    for _ in range(_ITERATIONS):
        # Densities, in units of the floor's
        of_ions = share * norm.pdf(left_ppm, scale=sd_ppm) * 2 * _FIRST_TOLERANCE_PPM
        weight = of_ions / (of_ions + 1 - share)
        fit = WLS(error_ppm, terms, weight).fit()
        left_ppm, share = fit.resid, min(weight.mean(), _MAX_SHARE)
        freedom = max(weight.sum() - len(terms.T), 1)
        sd_ppm = max(np.sqrt(weight @ left_ppm**2 / freedom), _MIN_SD_PPM)
    peptides = len(np.unique(peptide[weight > 0.5]))
    if peptides < _MIN_PEPTIDES or np.log(of_ions + 1 - share).sum() < _MIN_LOG_ODDS:
        return None
    median_ppm = float(np.median(error_ppm[weight > 0.5]))
    return MassError(float(_TOLERANCE_SD * sd_ppm), peptides, median_ppm, fit.params, ranges)


def _commonest(error_ppm: Floats) -> float:
    ordered = np.sort(error_ppm)
    alike = np.searchsorted(ordered, ordered + _SAME_ERROR_PPM) - np.arange(len(ordered))
    return float(np.median(ordered[alike.argmax() :][: alike.max()]))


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
