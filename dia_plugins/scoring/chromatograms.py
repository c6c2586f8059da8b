"""Score the chromatograms of a study whose peaks have been curated."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.chromatograms import Calibration
from dia_plugins.data.arrays import Bools, Floats, Ints, Records, concatenate
from dia_plugins.data.blocks import blocks_of, each_block
from dia_plugins.data.parts import Part, Partition, Stored
from dia_plugins.data.tables import EVIDENCE, PEAK_ID, Findings, blank, declare, table_of
from dia_plugins.peaks.tuning import TOP
from dia_plugins.scoring import tuning
from dia_plugins.scoring.assays import ASSAY, Matching, fill_assays, match_assays
from dia_plugins.scoring.balance import Comparison, balance, compare_labels, properties_of_peptides
from dia_plugins.scoring.classifier import Classifier, ScoredCandidates
from dia_plugins.scoring.describe import (
    AS_SCORED,
    CANDIDATE,
    PROPERTIES,
    ToDescribe,
    describe_block,
)
from dia_plugins.scoring.fdr import Assessment, FdrEstimator
from dia_plugins.scoring.features import FEATURES, FeatureTable, by_name
from dia_plugins.scoring.model import Model
from dia_plugins.scoring.moving import move_peaks, preferred_apexes_min, take_apexes
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.shared_fragments import (
    CHOSEN,
    Tolerances,
    TopFragments,
    find_shared_fragments,
    has_lost_centroids,
)
from dia_plugins.scoring.training import train

_OF_ANALYTE = declare(family=np.int64, draw=float)
# A candidate peak, with all that a classifier needs
_ROW = declare(
    peak=np.int64,
    precursor=np.int32,
    run=np.int32,
    family=np.int64,
    apex_min=float,
    is_decoy=bool,
    is_independent=bool,
)


class Scoring(NamedTuple):
    findings: Stored[Findings]  # with the peaks that scoring has preferred, and their confidence
    assessment: Assessment
    classifier: Classifier
    reduced: dict[str, int]  # what was left out so that targets and decoys have it alike


class _Assays(NamedTuple):
    assays: Records  # of ASSAY
    faults: dict[int, str]


class _Described(NamedTuple):
    candidates: Records  # of CANDIDATE
    rows: Records  # of _ROW
    features: Floats
    precursors: Records  # of AS_SCORED
    faults: dict[int, str]


class _Scored(NamedTuple):
    candidates: ScoredCandidates
    chosen: Records  # of CHOSEN
    precursors: Records
    faults: dict[int, str]


@dataclass(frozen=True)
class Scorer:
    """Describe the candidates of each part, train on a sample, score each part, and assess.

    Every trace is searched and scored whole, with no regard to what curation chose. That can only
    lower a target's score, where its boundaries miss its best candidate.
    """

    curated: Stored[Findings]
    calibration: Calibration
    settings: ScoringSettings
    overrule: bool  # else a peak that curation found stays where it is
    model: Model | None = None
    # A search's decoys are like its absent targets by design, and have proteins of their own. It
    # lists mostly targets that are present, so evening out what differs would only mislead.
    from_raw_runs: bool = False

    def score(self, study: Partition) -> Scoring:
        peak_ids = study.gather(self._places)
        assays = study.compute("Comparing", _assays)
        comparisons, matching = self._match(study, assays)
        described = self._describe_all(study, assays, matching.assays)
        classifier = study.once("classifier", partial(self._train, study, peak_ids, described))
        scored = study.compute("Scoring", partial(self._score, described, classifier))
        study.discard(described)

        precursors = study.gather(scored.column("precursors"))
        properties = {words: precursors[name] for name, words in PROPERTIES.items()}
        properties |= properties_of_peptides(study.identities)
        balances = [balance({} if self.from_raw_runs else properties, one) for one in comparisons]
        criteria = self.settings.criteria()._replace(make_decoy_proteins=not self.from_raw_runs)
        estimator = FdrEstimator(peak_ids, balances, study.identities, criteria)
        has_shared_fragments = self._with_shared_fragments(
            study, precursors, study.gather(scored.column("chosen"))
        )

        # Not by the q-value: where most targets are present, even the worst has a small one.
        errors = estimator.error_probabilities(_evidence(study, scored, None, has_shared_fragments))
        is_plausible = study.split(
            ~(errors > tuning.PLAUSIBLE_ERROR) & ~has_shared_fragments, peak_ids["analyte"]
        )
        del errors
        moved = study.compute("Moving peaks", partial(self._move, scored), is_plausible)
        assessment = estimator.assess(_evidence(study, scored, moved, has_shared_fragments))
        confidence = assessment.confidence
        confidence["has_shared_fragments"] = has_shared_fragments
        step = partial(_with_confidence, moved, not np.isnan(confidence["run_q"]).all())
        findings = study.compute("q-values", step, study.split(confidence, peak_ids["analyte"]))
        return Scoring(findings, assessment, classifier, matching.reduced)

    def _match(
        self, study: Partition, stored: Stored[_Assays]
    ) -> tuple[list[Comparison], Matching]:
        identities, assays = study.identities, study.gather(stored.column("assays"))
        labels = [label for own in identities.labels for label in own]
        is_decoy = identities.is_decoy[identities.analyte_of_precursor]
        comparisons = compare_labels(labels, is_decoy, assays["fragments"] > 0)
        unequal = [] if self.from_raw_runs else comparisons
        return comparisons, match_assays(assays, unequal, self.settings.seed)

    def _describe_all(
        self, study: Partition, offered: Stored[_Assays], matched: Records
    ) -> Stored[_Described]:
        identities, count = study.identities, len(study.analytes)
        draws = np.random.default_rng(self.settings.seed).normal(size=count)
        analytes = table_of(_OF_ANALYTE, count, family=identities.family, draw=draws)
        by_part = study.split(analytes), study.split(matched, identities.analyte_of_precursor)
        return study.compute("Describing", partial(self._describe, offered), *by_part)

    def _describe(
        self, offered: Stored[_Assays], part: Part, analytes: Records, assays: Records
    ) -> _Described:
        curated, faults = self.curated.of(part), dict(offered.of(part).faults)
        precursors, draws = blank(AS_SCORED, len(assays)), analytes["draw"].copy()
        wanted = ToDescribe(
            curated.peaks, draws, part.identities.first_precursor, assays, precursors
        )
        blocks = blocks_of(part.analytes)
        found = each_block(describe_block, blocks, faults, self.calibration.arrays, wanted)
        none = np.zeros(0, CANDIDATE), np.zeros((0, len(FEATURES)), np.float32)
        candidates, features = map(np.concatenate, zip(none, *found, strict=True))
        del found
        by_peak = candidates["peak"].argsort(kind="stable")
        candidates, features = candidates[by_peak], features[by_peak]
        peaks, peak_ids = curated.peaks[candidates["peak"]], self._places(part)[candidates["peak"]]
        rows = table_of(
            _ROW,
            len(candidates),
            **{name: candidates[name] for name in ("peak", "apex_min", "is_independent")},
            **{name: peak_ids[name] for name in ("precursor", "run")},
            family=analytes["family"][peaks["analyte"]],
            is_decoy=part.identities.is_decoy[peaks["analyte"]],
        )
        return _Described(candidates, rows, features, precursors, faults)

    def _train(self, study: Partition, peak_ids: Records, stored: Stored[_Described]) -> Classifier:
        """On all peaks, or on a sample with as many targets as decoys."""
        is_decoy = study.identities.is_decoy[peak_ids["analyte"]]
        counts = np.bincount(is_decoy, minlength=2).clip(1)
        shares = (
            tuning.TRAINING_PEAKS / 2 / counts
            if len(peak_ids) > tuning.TRAINING_PEAKS
            else np.ones(2)
        )
        samples = list(study.collect(partial(self._sample, stored, shares)))
        first_peaks = np.searchsorted(peak_ids["analyte"], [p.first_analyte for p in study.parts])
        for sample, first_peak in zip(samples, first_peaks, strict=True):
            sample.rows["peak"] += first_peak
        rows = concatenate(sample.rows for sample in samples)
        precursors = concatenate(sample.precursors for sample in samples)
        features = concatenate(samples.pop(0).features for _ in study.parts)

        def with_shared_fragments(chosen: Ints, scores: Floats) -> Bools:
            return self._with_shared_fragments(
                study, precursors, _as_chosen(rows, features, chosen, scores)
            )

        return train(_table(rows, features), self.settings, self.model, with_shared_fragments)

    def _sample(self, stored: Stored[_Described], shares: Floats, part: Part) -> _Described:
        whole, rng = (
            stored.of(part),
            np.random.default_rng((self.settings.seed, part.first_analyte)),
        )
        lot = rng.random(whole.rows["peak"].max(initial=0) + 1)[whole.rows["peak"]]
        kept = lot < shares[whole.rows["is_decoy"].astype(int)]
        return _Described(whole.candidates[:0], whole.rows[kept], whole.features[kept], *whole[3:])

    def _score(self, stored: Stored[_Described], classifier: Classifier, part: Part) -> _Scored:
        found, peak_ids = stored.of(part), self._places(part)
        scores = classifier.scores(_table(found.rows, found.features))
        chosen = table_of(
            CHOSEN, len(peak_ids), precursor=peak_ids["precursor"], run=peak_ids["run"]
        )
        chosen[found.rows["peak"][scores.chosen]] = _as_chosen(
            found.rows, found.features, scores.chosen, scores.of_study[scores.chosen]
        )
        candidates = ScoredCandidates(found.candidates, scores, len(peak_ids))
        return _Scored(candidates, chosen, found.precursors, found.faults)

    def _with_shared_fragments(
        self, study: Partition, precursors: Records, chosen: Records
    ) -> Bools:
        if not self.settings.remove_borrowers:
            return np.zeros(len(chosen), bool)
        if self.from_raw_runs:
            return chosen["has_lost"].copy()
        identities, analyte = study.identities, study.identities.analyte_of_precursor
        known = TopFragments(
            identities.peptide[analyte], identities.precursor_mz[analyte], precursors["fragment_mz"]
        )
        tolerances = Tolerances(
            float(np.nan_to_num(self.calibration.fwhm_min / 3)),
            float(self.settings.isolation_width_mz),
            float(self.calibration.mass.tolerance_ppm),
        )
        return find_shared_fragments(chosen, known, tolerances)

    def _move(self, stored: Stored[_Scored], part: Part, is_plausible: Bools) -> Findings:
        curated, scored = self.curated.of(part), stored.of(part)
        scores, apex_min = scored.candidates.best()
        scores = np.where(is_plausible, scores, np.nan)
        to_min = preferred_apexes_min(curated.peaks, apex_min, scores, self.overrule)
        moved = move_peaks(part.analytes, curated, to_min, self.calibration)
        if self.from_raw_runs:
            take_apexes(moved.peaks, np.where(is_plausible, apex_min, np.nan), self.calibration)
        return moved.leaving_alone(scored.faults)

    def _places(self, part: Part) -> Records:
        peaks = self.curated.of(part).peaks
        return table_of(
            PEAK_ID,
            len(peaks),
            analyte=part.first_analyte + peaks["analyte"],
            precursor=part.precursors_of(peaks),
            run=peaks["run"],
        )


def _assays(part: Part) -> _Assays:
    """One row for each precursor. A shifted decoy's MS1 traces are not like any target's."""
    identities, first, faults = part.identities, part.identities.first_precursor, dict[int, str]()
    assays = np.zeros(first[-1], ASSAY)
    each_block(fill_assays, blocks_of(part.analytes), faults, first, assays)
    assays["ms1"][identities.is_shifted[identities.analyte_of_precursor]] = 0
    return _Assays(assays, faults)


def _table(rows: Records, features: Floats) -> FeatureTable:
    return FeatureTable(
        features=FEATURES,
        values=features,
        is_independent=rows["is_independent"].copy(),
        measurement=rows["peak"].copy(),
        is_decoy=rows["is_decoy"].copy(),
        family=rows["family"].copy(),
        likeness=rows["run"].astype(np.float64),
    )


def _as_chosen(rows: Records, features: Floats, chosen: Ints, scores: Floats) -> Records:
    return table_of(
        CHOSEN,
        len(chosen),
        **{name: rows[name][chosen] for name in ("precursor", "run", "apex_min")},
        score=scores,
        correlation=np.nan_to_num(by_name(features)["correlations"][chosen, :TOP]),
        has_lost=has_lost_centroids(by_name(features)[chosen]),
    )


def _evidence(
    study: Partition,
    scored: Stored[_Scored],
    reported: Stored[Findings] | None,
    has_shared_fragments: Bools,
) -> Records:
    """A peak of shared fragments has none."""
    evidence = study.gather(partial(_part_evidence, scored, reported))
    evidence[has_shared_fragments] = table_of(EVIDENCE, 1)
    return evidence


def _part_evidence(
    scored: Stored[_Scored], reported: Stored[Findings] | None, part: Part
) -> Records:
    return scored.of(part).candidates.evidence(reported.of(part).peaks if reported else None)


def _with_confidence(
    findings: Stored[Findings], has_q_values: bool, part: Part, confidence: Records
) -> Findings:
    return findings.of(part)._replace(confidence=confidence, has_q_values=has_q_values)
