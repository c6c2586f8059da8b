"""From the scored peaks of a library's search to its precursors, with their spectra and times."""

from collections import defaultdict
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Records
from dia_plugins.data.parts import Part, Stored
from dia_plugins.data.tables import Findings, declare, table_of
from dia_plugins.parafac.settings import LibrarySettings
from dia_plugins.parafac.slices import Plan
from dia_plugins.scoring.protein_groups import group_proteins
from dia_plugins.search.engine import SearchResult
from dia_plugins.search.extraction import measure_spectra
from dia_plugins.search.hits import HIT, MeasuredHits
from dia_plugins.search.identifications import (
    Identification,
    coeluting,
    fragments_of,
    holding_components,
    with_spectra,
)
from skyline_tool.exports.library_entries import identification_table, no_identifications
from skyline_tool.store.study import Study
from skyline_tool.store.unfinished_library import StoredComponents

_LISTED_Q, _MIN_LISTED = 0.5, 1000
_CONFIDENCE = "score", "study_q", "peptide_q", "protein_q"
_PEAK = declare(
    analyte=np.int64, run=np.int64, time_s=float, detected=bool, **dict.fromkeys(_CONFIDENCE, float)
)


class Identified(NamedTuple):
    table: pd.DataFrame  # identifications.csv
    accepted: list[Identification]  # those in the library, with the best first

    @classmethod
    def nothing(cls) -> "Identified":
        return cls(no_identifications(), [])


def identified_in(
    study: Study,
    findings: Stored[Findings],
    found: SearchResult,
    plan: Plan,
    components: StoredComponents,
    settings: LibrarySettings,
) -> Identified:
    peaks = pd.DataFrame(study.partition.gather(partial(_peaks, findings))).dropna(subset="time_s")
    if peaks.empty:
        return Identified.nothing()
    peaks = _on_scales_of(plan, peaks, study).sort_values("score", ascending=False, kind="stable")
    best = _listed(study, peaks, settings.fdr)
    measured = _spectra(found, best, study)
    seen = measured.seen.with_ions(coeluting(measured))
    tolerance_ppm = max(setup.instrument.fragments.tolerance_ppm for setup in found.setups)
    best["component"] = holding_components(
        seen, best.common_s.to_numpy(), components, plan.fwhm_s, tolerance_ppm
    )
    table = identification_table(best, settings)
    table["InLibrary"] &= seen.ion_count > 0
    rows = np.flatnonzero(table.InLibrary)
    measured, times_s = measured.take(rows), _run_times_s(peaks, best.analyte.iloc[rows])
    columns = best.iloc[rows].to_dict("records"), measured.seen.peptides, fragments_of(measured)
    accepted = [
        Identification(
            peptide=peptide,
            charge=one["PrecursorCharge"],
            proteins=one["proteins"],
            q_value=one["study_q"],
            window=plan.windows[one["window"]],
            time_s=one["common_s"],
            run_times_s=times_s[one["analyte"]],
            fragments=fragments,
            component=one["component"],
        )
        for one, peptide, fragments in zip(*columns, strict=True)
    ]
    return Identified(table, with_spectra(accepted, components, tolerance_ppm))


def _peaks(stored: Stored[Findings], part: Part) -> Records:
    findings = stored.of(part)
    assert findings.confidence is not None
    return table_of(
        _PEAK,
        len(findings.peaks),
        analyte=part.first_analyte + findings.peaks["analyte"],
        run=findings.peaks["run"],
        time_s=60 * findings.peaks["apex_min"],
        **{name: findings.confidence[name] for name in ("detected", *_CONFIDENCE)},
    )


def _on_scales_of(plan: Plan, peaks: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Adds the number that the run is `given` in the plan, and the time on the plan's scale."""
    given, common_s = study.runs.given.to_numpy()[peaks.run], peaks.time_s.to_numpy().copy()
    for run in np.unique(given):
        own = given == run
        common_s[own] = plan.calibration.alignment.common_times_s(run, common_s[own])
    return peaks.assign(given=given, common_s=common_s)


def _listed(study: Study, peaks: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """The best peak of each of the surest precursors, with the surest first."""
    identities = study.partition.identities
    precursors = study.transitions.drop_duplicates("analyte").set_index("analyte")
    precursors = precursors.assign(
        proteins=pd.Series(identities.proteins), group=group_proteins(identities)
    )
    best = peaks.drop_duplicates("analyte").sort_values("study_q", kind="stable")
    best = best.head(max((best.study_q <= max(_LISTED_Q, fdr)).sum(), _MIN_LISTED))
    return best.join(precursors.drop(columns=["score", "time_s"]), "analyte").reset_index(drop=True)


def _spectra(found: SearchResult, best: pd.DataFrame, study: Study) -> MeasuredHits:
    """All b and y ions of each precursor, at its best peak."""
    with_all_ions = found.source.for_calibration()
    hits = table_of(HIT, len(best), number=best.number, time_s=best.time_s)
    groups = [own for _, own in best.groupby(["run", "window"])]
    work = [
        (
            found.setups[own.run.iloc[0]],
            own.window.iloc[0],
            hits[own.index],
            with_all_ions.listed(own.number.to_numpy()).library,
        )
        for own in groups
    ]
    measured = MeasuredHits.joined(
        list(study.partition.map_parts(measure_spectra, work, "Measuring"))
    )
    return measured.take(np.argsort(np.concatenate([own.index for own in groups])))


def _run_times_s(peaks: pd.DataFrame, analytes: "pd.Series[int]") -> dict[int, dict[int, float]]:
    """By analyte and given run: in its best run, and then in the others that detect it."""
    peaks = peaks[peaks.analyte.isin(analytes) & (peaks.detected | ~peaks.analyte.duplicated())]
    times_s = defaultdict[int, dict[int, float]](dict)
    for analyte, run, time_s in zip(peaks.analyte, peaks.given, peaks.time_s, strict=True):
        times_s[analyte][run] = time_s
    return times_s
