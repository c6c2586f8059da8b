"""Score the chromatograms of a study whose peaks have been curated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import TOP
from dia_plugins.identities import Identities
from dia_plugins.mapping import MapAnalytes, Paired, map_in_turn
from dia_plugins.results import CONFIDENCE, Status, blank, guides
from dia_plugins.scoring.borrowing import find_borrowers
from dia_plugins.scoring.classify import Classification, classify, usable_features
from dia_plugins.scoring.confidence import Places, assess
from dia_plugins.scoring.describe import NAMES, describe_analyte
from dia_plugins.scoring.model import Model
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.table import FeatureTable, is_of_own_run
from dia_plugins.traces import Traces

_OF_PRECURSOR = "precursor_mz", "precursor_charge", "precursor_length", "study_charge_agreement"
FEATURE_NAMES = *NAMES, *_OF_PRECURSOR
_PLAUSIBLE_Q = 0.2
# Feature: its weight in the fixed score, and its value if unknown
_FIXED = {
    "coeluting_snr": (1.0, 0.0),
    "peak_likeness": (2.0, 0.0),
    "library_above_baseline": (6.0, 0.85),
    "study_spectrum_match": (2.0, 0.85),
    "study_time_error": (-0.3, 1.0),
    "retention_error": (-4.0, 0.1),
    "mean_mass_error": (-2.0, 0.3),
    "label_coelution": (1.0, 0.3),
    "ms1_coelution": (0.5, 0.3),
}


@dataclass(frozen=True)
class Scoring:
    peaks: Records  # as given, with the peaks that scoring has preferred
    confidence: Records  # one row for each of those
    classification: Classification


def score(
    analytes: Sequence[Traces],
    peaks: Records,
    transitions: Records,
    calibration: Calibration,
    identities: Identities,
    settings: ScoringSettings,
    *,
    overrule: bool,
    model: Model | None = None,
    map_analytes: MapAnalytes = map_in_turn,
) -> Scoring:
    """`peaks`, `transitions` and `calibration` are curation's.

    Without `overrule`, only the runs where curation found no peak are searched again. Those must
    be: a decoy left on a poor peak would make every target look too good.
    """
    job = partial(describe_analyte, calibration=calibration, overrule=overrule)
    work = Paired(analytes, guides(peaks, transitions, len(analytes)))
    parts = list(map_analytes(job, work, "Scoring"))
    first_peak = np.searchsorted(peaks["analyte"], np.arange(len(parts)))
    candidates = np.concatenate([part.candidates for part in parts])
    candidates["peak"] += first_peak.repeat([len(part.candidates) for part in parts]).astype(
        np.int32
    )
    top_mz = np.concatenate([part.top_mz for part in parts])
    first_label = np.cumsum([0, *(len(part.top_mz) for part in parts)])
    features = np.concatenate([part.features for part in parts], dtype=np.float32)
    del parts

    owner = peaks[["analyte", "run", "label"]][candidates["peak"]]
    table = _table(features, candidates, peaks, identities, calibration)
    first = NAMES.index("correlation_1")

    def borrowers(rows: Ints, scores: Floats) -> Bools:
        analyte, run, apex_min = (
            owner["analyte"][rows],
            owner["run"][rows],
            candidates["apex_min"][rows],
        )
        return find_borrowers(
            np.lexsort((apex_min, run)),
            run,
            apex_min,
            scores.astype(np.float64),
            identities.peptide[analyte],
            identities.precursor_mz[analyte],
            top_mz[first_label[analyte] + owner["label"][rows]],
            table.values[rows, first : first + TOP].copy(),
            np.nan_to_num(calibration.fwhm_min / 3),
            settings.isolation_width_mz,
            calibration.mass.tolerance_ppm,
        )

    result = classify(table, settings, model, borrowers if settings.remove_borrowers else None)
    chosen = candidates[result.choice.rows]
    confidence = blank(CONFIDENCE, len(peaks))
    keys = (
        owner[name][result.choice.rows].astype(np.int64) for name in ("analyte", "label", "run")
    )
    confidence[chosen["peak"]] = assess(
        result.choice, Places(*keys), identities, settings, count_absent=True
    )
    # The best of the noise is a worse place to integrate than the time that curation expects.
    measurement = table.measurement[result.choice.rows]
    plausible = np.isin(
        measurement, measurement[~(confidence["run_q"][chosen["peak"]] > _PLAUSIBLE_Q)]
    )
    return Scoring(_repicked(peaks, chosen[plausible & (chosen["slot"] > 0)]), confidence, result)


def _table(
    features: Floats,
    candidates: Records,
    peaks: Records,
    identities: Identities,
    calibration: Calibration,
) -> FeatureTable:
    analyte, run = (peaks[name][candidates["peak"]].astype(np.int64) for name in ("analyte", "run"))
    lengths = np.array([len(residues) for residues in identities.residues])
    of_precursor = (
        identities.precursor_mz[analyte],
        identities.charge[analyte],
        lengths[analyte],
        _charge_agreement(candidates, peaks, identities, calibration.fwhm_min),
    )
    is_new = (np.diff(analyte, prepend=-1) != 0) | (np.diff(run, prepend=-1) != 0)
    position = np.nan_to_num(features[:, NAMES.index("retention_position")])
    table = FeatureTable(
        names=FEATURE_NAMES,
        values=np.concatenate((features, np.stack(of_precursor, 1)), 1, dtype=np.float32),
        fixed_score=np.zeros(len(features)),
        fixed_study_score=np.zeros(len(features)),
        measurement=is_new.cumsum(),
        candidate=candidates["slot"],
        is_decoy=identities.is_decoy[analyte],
        family=identities.family[analyte],
        likeness=run * 10 + position.clip(0, 9),
    )
    for name in sorted(_FIXED.keys() & set(usable_features(table)[0])):
        weight, unknown = _FIXED[name]
        term = weight * np.nan_to_num(table.values[:, table.names.index(name)], nan=unknown)
        table.fixed_score[:] += term * is_of_own_run(name)
        table.fixed_study_score[:] += term
    return table


def _charge_agreement(
    candidates: Records, peaks: Records, identities: Identities, fwhm_min: float
) -> Floats:
    """From 0 to 1, how near the curated peak of the peptide's next charge is; NaN without one."""
    analyte, run = peaks["analyte"].astype(np.int64), peaks["run"]
    kin = identities.peptide * 2 + identities.is_decoy
    order = np.argsort(kin, kind="stable")
    sibling = np.full(len(kin), -1)
    same = np.flatnonzero(np.diff(kin[order]) == 0)
    sibling[order[same + 1]], sibling[order[same]] = order[same], order[same + 1]
    runs = run.max(initial=0) + 1
    keys, wanted = analyte * runs + run, (sibling[analyte] * runs + run)[candidates["peak"]]
    at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    apart_min = np.where(keys[at] == wanted, candidates["apex_min"] - peaks["apex_min"][at], np.nan)
    return 1 / (1 + (2 * apart_min / fwhm_min) ** 2)


def _repicked(peaks: Records, preferred: Records) -> Records:
    peaks = peaks.copy()
    for name in ("apex_min", "start_min", "end_min", "area", "ms1_area"):
        peaks[name][preferred["peak"]] = preferred[name]
    peaks["status"][preferred["peak"]] = Status.FOUND
    return peaks
