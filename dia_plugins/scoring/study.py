"""Score the chromatograms of a study whose peaks have been curated."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import TOP
from dia_plugins.identities import Identities
from dia_plugins.mapping import MapAnalytes, Paired, map_guarded, map_in_turn
from dia_plugins.results import Status, concatenate_by_peak, guides
from dia_plugins.scoring.borrowing import find_borrowers
from dia_plugins.scoring.classify import Choice, Classification, classify, usable_features
from dia_plugins.scoring.confidence import Places, assess
from dia_plugins.scoring.describe import NAMES, NOTHING, Described, describe_analyte, is_settled
from dia_plugins.scoring.model import Model
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.table import FeatureTable, is_of_own_run
from dia_plugins.traces import Traces

_OF_PRECURSOR = "precursor_mz", "precursor_charge", "precursor_length", "study_charge_agreement"
FEATURE_NAMES = *NAMES, *_OF_PRECURSOR
_PLAUSIBLE_ERROR = 0.5
# Feature: its weight in the fixed score, and its value if unknown
_FIXED = {
    "coeluting_snr": (1.0, 0.0),
    "peak_likeness": (2.0, 0.0),
    "library_above_baseline": (6.0, 0.85),
    "study_spectrum_match": (2.0, 0.85),
    "study_time_error": (-0.3, 1.0),
    "retention_error": (-4.0, 0.1),
    "mean_mass_error": (-2.0, 0.3),
    "study_label_coelution": (1.0, 0.3),
    "ms1_coelution": (0.5, 0.3),
}


@dataclass(frozen=True)
class Scoring:
    peaks: Records  # as given, with the peaks that scoring has preferred
    confidence: Records  # one row for each of those
    classification: Classification
    faults: dict[int, str]  # the analytes on which this step failed, and why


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
    faults: dict[int, str] = {}
    (candidates, features, top_mz), first_label = _gather(
        map_guarded(map_analytes, job, work, "Scoring", NOTHING, faults), peaks
    )
    own = candidates[candidates["is_own"]]
    table = _table(features, own, peaks, identities, calibration)
    places = Places(*(peaks[name].astype(np.int64) for name in Places._fields))
    first = NAMES.index("correlation_1")

    def borrowers(rows: Ints, scores: Floats) -> Bools:
        analyte, label, run = (numbers[own["peak"][rows]] for numbers in places)
        apex_min = own["apex_min"][rows]
        return find_borrowers(
            np.lexsort((apex_min, run)),
            run,
            apex_min,
            scores.astype(np.float64),
            identities.peptide[analyte],
            identities.precursor_mz[analyte],
            top_mz[first_label[analyte] + label],
            table.values[rows, first : first + TOP].copy(),
            np.nan_to_num(calibration.fwhm_min / 3),
            settings.isolation_width_mz,
            calibration.mass.tolerance_ppm,
        )

    result = classify(table, settings, model, borrowers if settings.remove_borrowers else None)
    chosen = own[result.choice.rows]
    choice = _for_all_peaks(result.choice, chosen["peak"], len(peaks))
    confidence = assess(choice, places, identities, settings, count_absent=True)
    slot = _reported_slots(chosen, confidence, places) * ~is_settled(peaks, overrule)
    # A label whose best peak lies elsewhere is not detected in the one that is reported.
    astray = chosen["peak"][chosen["slot"] != slot[chosen["peak"]]]
    for name in ("run_q", "error_probability"):
        confidence[name][astray] = np.maximum(confidence[name][astray], 1)
    confidence["detected"][astray] = False
    moved = (candidates["slot"] > 0) & (candidates["slot"] == slot[candidates["peak"]])
    return Scoring(_repicked(peaks, candidates[moved]), confidence, result, faults)


def _gather(parts: Iterable[Described], peaks: Records) -> tuple[Described, Ints]:
    """All analytes' descriptions in one, and where each one's labels start in its `top_mz`.

    The features are the largest thing that a study holds in memory, so they grow in place and
    with room for the columns that are added later.
    """
    buffer, candidates, top_mz = bytearray(), [], []
    for part in parts:
        padded = np.zeros((len(part.features), len(FEATURE_NAMES)), np.float32)
        padded[:, : len(NAMES)] = part.features
        buffer += padded.tobytes()
        candidates.append(part.candidates)
        top_mz.append(part.top_mz)
    features = np.frombuffer(buffer, np.float32).reshape(-1, len(FEATURE_NAMES))
    whole = Described(concatenate_by_peak(candidates, peaks), features, np.concatenate(top_mz))
    return whole, np.cumsum([0, *map(len, top_mz)])


def _reported_slots(chosen: Records, confidence: Records, places: Places) -> Ints:
    """(peak,) the slot that the best label of its run has chosen, if that is plausible; else 0.

    The best of the noise is a worse place to integrate than the time that curation expects.
    """
    is_new = (np.diff(places.analyte, prepend=-1) != 0) | (np.diff(places.run, prepend=-1) != 0)
    shared, slots = is_new.cumsum() - 1, np.zeros(is_new.sum(), np.int64)
    # Not by the q-value: where most targets are present, even the worst has a small one.
    doubtful = (confidence["error_probability"] > _PLAUSIBLE_ERROR) & ~confidence["detected"]
    chosen = chosen[~doubtful[chosen["peak"]]]
    chosen = chosen[np.argsort(-confidence["score"][chosen["peak"]], kind="stable")]
    owners, best = np.unique(shared[chosen["peak"]], return_index=True)
    slots[owners] = chosen["slot"][best]
    return slots[shared]


def _for_all_peaks(choice: Choice, peak: Ints, count: int) -> Choice:
    """A peak with no candidate of its own gets a score below all others."""
    scores, agreement, borrows = (
        np.full(count, choice.scores.min(initial=0) - 1),
        np.zeros(count),
        np.zeros(count, bool),
    )
    scores[peak], agreement[peak], borrows[peak] = choice.scores, choice.agreement, choice.borrows
    return Choice(choice.classifier, np.arange(count), scores, agreement, borrows)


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
    features[:, len(NAMES) :] = np.stack(of_precursor, 1)
    position = np.nan_to_num(features[:, NAMES.index("retention_position")])
    table = FeatureTable(
        names=FEATURE_NAMES,
        values=features,
        fixed_score=np.zeros(len(features)),
        fixed_study_score=np.zeros(len(features)),
        measurement=candidates["peak"].astype(np.int64),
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
