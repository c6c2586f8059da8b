"""Score the chromatograms of a study whose peaks have been curated."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.elution import TOP
from dia_plugins.confidence.balance import balance, properties_of_peptides
from dia_plugins.confidence.comparisons import compare_labels
from dia_plugins.identities import Identities
from dia_plugins.mapping import MapAnalytes, Paired, map_guarded, map_in_turn
from dia_plugins.scoring.assays import ASSAY, assays_of, match_assays
from dia_plugins.scoring.borrowing import find_borrowers
from dia_plugins.scoring.classify import Classification, classify
from dia_plugins.scoring.confidence import Assessment, Judge, Places
from dia_plugins.scoring.describe import (
    PROPERTIES,
    Described,
    ToDescribe,
    describe_analyte,
    nothing_described,
)
from dia_plugins.scoring.evidence import Candidates
from dia_plugins.scoring.features import FEATURES, by_name
from dia_plugins.scoring.model import Model
from dia_plugins.scoring.moving import move_peaks, preferred_apexes_min
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.table import FeatureTable
from dia_plugins.tables import concatenate_by_peak, guides
from dia_plugins.traces import Traces

_PLAUSIBLE_ERROR = 0.5


@dataclass(frozen=True)
class Scoring:
    peaks: Records  # as given, with the peaks that scoring has preferred
    places: Places
    assessment: Assessment  # with one row of confidence for each of those
    classification: Classification
    reduced: dict[str, int]  # what was left out so that targets and decoys have it alike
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

    Every trace is searched and scored whole, with no regard to the first two. They can only lower
    a target's score, where its boundaries miss its best candidate. Without `overrule`, a peak that
    curation found stays where it is.
    """
    faults: dict[int, str] = {}
    first, owner = identities.first_precursor, identities.analyte_of_precursor
    analyte, run = peaks["analyte"].astype(np.int64), peaks["run"].astype(np.int64)
    places = Places(analyte, first[analyte] + peaks["label"], run)
    assays = _assays(analytes, identities, map_analytes, faults)
    labels = [label for own in identities.labels for label in own]
    comparisons = compare_labels(labels, identities.is_decoy[owner], assays["fragments"] > 0)
    assays, reduced = match_assays(assays, comparisons, settings.seed)

    draws = np.random.default_rng(settings.seed).normal(size=len(analytes))
    guided = guides(peaks, transitions, len(analytes))
    work = Paired(analytes, list(map(ToDescribe, guided, np.split(assays, first[1:-1]), draws)))
    job = partial(describe_analyte, calibration=calibration)
    parts = map_guarded(map_analytes, job, work, "Scoring", nothing_described(0), faults)
    described = _gather(parts, peaks, first)
    borrowers = partial(_borrowers, described, places, identities, calibration, settings)
    table = _table(described, places, identities)
    result = classify(table, settings, model, borrowers if settings.remove_borrowers else None)

    properties = dict(zip(PROPERTIES, described.properties.T, strict=True))
    balances = [balance(properties | properties_of_peptides(identities), c) for c in comparisons]
    judge = Judge(places, balances, identities, settings, count_absent=True)
    candidates = Candidates(described.candidates, result, len(peaks))
    whole = candidates.evidence()
    # Not by the q-value: where most targets are present, even the worst has a small one.
    plausible = np.where(judge.error_probabilities(whole) > _PLAUSIBLE_ERROR, np.nan, whole.in_run)
    apex_min = preferred_apexes_min(peaks, candidates.best_apexes_min(whole), plausible, overrule)
    peaks, failed = move_peaks(analytes, peaks, transitions, calibration, apex_min, map_analytes)
    assessment = judge.assess(whole, candidates.inside(peaks, whole))
    assessment.confidence["borrows"] = candidates.borrows()
    return Scoring(peaks, places, assessment, result, reduced, faults | failed)


def _assays(
    analytes: Sequence[Traces],
    identities: Identities,
    map_analytes: MapAnalytes,
    faults: dict[int, str],
) -> Records:
    """One row for each precursor. A shifted decoy's MS1 traces are not like any target's."""
    first = identities.first_precursor
    assays = np.zeros(first[-1], ASSAY)
    parts = map_guarded(map_analytes, assays_of, analytes, "Comparing", assays[:0], faults)
    for number, part in enumerate(parts):
        assays[first[number] : first[number] + len(part)] = part
    assays["ms1"][identities.is_shifted[identities.analyte_of_precursor]] = 0
    return assays


def _gather(parts: Iterable[Described], peaks: Records, first_precursor: Ints) -> Described:
    """The features are the largest thing that a study holds in memory, so they grow in place."""
    whole, buffer, candidates = nothing_described(first_precursor[-1]), bytearray(), []
    for number, part in enumerate(parts):
        rows = first_precursor[number] + np.arange(len(part.top_mz))
        whole.top_mz[rows], whole.properties[rows] = part.top_mz, part.properties
        buffer += part.features.tobytes()
        candidates.append(part.candidates)
    features = np.frombuffer(buffer, np.float32).reshape(-1, len(FEATURES))
    return whole._replace(candidates=concatenate_by_peak(candidates, peaks), features=features)


def _table(described: Described, places: Places, identities: Identities) -> FeatureTable:
    peak = described.candidates["peak"].astype(np.int64)
    return FeatureTable(
        features=FEATURES,
        values=described.features,
        is_searched=described.candidates["is_searched"],
        measurement=peak,
        is_decoy=identities.is_decoy[places.analyte[peak]],
        family=identities.family[places.analyte[peak]],
        likeness=places.run[peak].astype(np.float64),
    )


def _borrowers(
    described: Described,
    places: Places,
    identities: Identities,
    calibration: Calibration,
    settings: ScoringSettings,
    rows: Ints,
    scores: Floats,
) -> Bools:
    analyte, precursor, run = (numbers[described.candidates["peak"][rows]] for numbers in places)
    apex_min = described.candidates["apex_min"][rows]
    return find_borrowers(
        np.lexsort((apex_min, run)),
        run,
        apex_min,
        scores.astype(np.float64),
        identities.peptide[analyte],
        identities.precursor_mz[analyte],
        described.top_mz[precursor],
        np.nan_to_num(by_name(described.features)["correlations"][rows, :TOP]),
        np.nan_to_num(calibration.fwhm_min / 3),
        settings.isolation_width_mz,
        calibration.mass.tolerance_ppm,
    )
