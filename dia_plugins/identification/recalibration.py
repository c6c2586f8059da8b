"""The instrument's mass errors in MS2 and in MS1, from the peptides of a first search."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from dia_plugins.calibration.mass_error import (
    FIRST_TOLERANCE_PPM,
    MassError,
    errors_near,
    fit_errors,
    ms1_errors,
)
from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.data.arrays import Floats
from dia_plugins.identification.sage import Hit, best_hits, search
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import MassErrors, Spectrum, Tolerances
from dia_plugins.parafac.slices import Plan
from dia_plugins.scoring.qvalues import competition_q_values

_SURE_Q, _MAX_PEPTIDES = 0.1, 1000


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
    of_ms1 = [_ms1_errors(plan, sample[hit.spectrum], hit) for hit in sure]
    of_fragments = [errors_near(own.ions.mz, one.mz, one.time_s, reach_ppm) for one, own in both]
    unknown = MassError(float(np.clip(plan.calibration.tolerance_ppm, 20, 40)))
    levels = fit_errors(of_ms1) or unknown, fit_errors(of_fragments) or unknown
    chosen_ppm = settings.search_tolerance_ppm
    return MassErrors(*(e._replace(tolerance_ppm=chosen_ppm or e.tolerance_ppm) for e in levels))


def _sure(hits: Iterable[Hit]) -> list[Hit]:
    """The best hit of each target that passes a loose FDR."""
    best = {hit.peptide: hit for hit in sorted(hits)}
    if not (found := sorted(best.values(), reverse=True)):
        return []
    is_decoy = np.array([hit.is_decoy for hit in found])
    q = competition_q_values(np.array([hit.hyperscore for hit in found]), is_decoy)
    return [found[at] for at in np.flatnonzero((q <= _SURE_Q) & ~is_decoy)[:_MAX_PEPTIDES]]


def _ms1_errors(plan: Plan, spectrum: Spectrum, hit: Hit) -> Floats:
    """In the nearest scan of one run."""
    peaks_mz, scatter_ppm = plan.ms1_scan_at(spectrum.time_s).mz, plan.calibration.tolerance_ppm
    mz = hit.peptide.mz(hit.charge)
    return ms1_errors(mz, hit.charge, peaks_mz, spectrum.time_s, scatter_ppm)
