"""Rescore the matches of a search, let targets and decoys compete, and give them q-values."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats
from dia_plugins.confidence.qvalues import competition_q_values
from dia_plugins.deconvolution.components import Component
from dia_plugins.identification.fragments import Fragment, annotate
from dia_plugins.identification.search import Match, Query
from dia_plugins.scoring.features import Feature, FixedTerm, Scope
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.table import FeatureTable
from dia_plugins.scoring.training import train

_MAX_SHARED = 0.5  # of a match's ion current, with a better match of the same component
_DECLARED = {  # the others are of the run, with no known sign
    feature.name: feature
    for feature in (
        Feature("hyperscore", fixed=FixedTerm(1.0)),
        Feature("lead", fixed=FixedTerm(1.0)),
        Feature("mass_error_of_precursor", sign=-1),
        Feature("mass_error_of_fragments", sign=-1),
        Feature("missed_cleavages", Scope.ASSAY),
        Feature("length", Scope.ASSAY),
    )
}


class Identification(NamedTuple):
    component: int
    match: Match
    score: float
    q_value: float = np.nan


class _Candidate(NamedTuple):
    component: int
    query: int
    match: Match
    mz: Floats  # (fragment,) observed
    intensity: Floats


def identify(
    queries: Sequence[Query], components: Iterable[Component], tolerance_ppm: float, seed: int
) -> list[Identification]:
    """The best match of each precursor, decoys included; the best first.

    Each query's best target and best decoy are rescored and compete. Over the precursors that win,
    q = the lowest (decoys + 1) / targets at or below a score.
    """
    candidates, rows, names = [], [], tuple[str, ...]()
    for candidate, features in _described(queries, components, tolerance_ppm):
        candidates.append(candidate)
        rows.append(np.array([*features.values()], np.float32))
        names = tuple(features)
    if not candidates:
        return []
    scores = _rescore(candidates, names, np.array(rows), seed)
    best: dict[object, Identification] = {}
    for one in _winners(candidates, scores):
        peptide = one.match.peptide
        best.setdefault((peptide.leucine_form, peptide.modifications, one.match.charge), one)
    found = list(best.values())
    q = competition_q_values(
        np.array([one.score for one in found]), np.array([one.match.is_decoy for one in found])
    )
    return [one._replace(q_value=own) for one, own in zip(found, q.tolist(), strict=True)]


def _described(
    queries: Sequence[Query], components: Iterable[Component], tolerance_ppm: float
) -> Iterator[tuple[_Candidate, dict[str, float]]]:
    """Each query's best target and best decoy, so that the classifier sees as many of each."""
    by_component = defaultdict(list)
    for number, query in enumerate(queries):
        by_component[query.component].append((number, query))
    offset_ppm = _precursor_offset_ppm(queries)
    for at, component in enumerate(components):
        for number, query in by_component.pop(at, ()):
            for match in {one.is_decoy: one for one in reversed(query.matches)}.values():
                fragments = annotate(match.peptide, match.charge, component, tolerance_ppm)
                mz = np.array([one.observed_mz for one in fragments])
                intensity = np.array([one.intensity for one in fragments])
                yield (
                    _Candidate(at, number, match, mz, intensity),
                    _features(query, match, component, fragments, offset_ppm),
                )


def _precursor_offset_ppm(queries: Sequence[Query]) -> float:
    """The median mass error of the best fifth of the matches."""
    best = sorted((one.matches[0] for one in queries if one.precursor), key=lambda m: -m.hyperscore)
    errors = [one.precursor_ppm for one in best[: len(best) // 5] if abs(one.precursor_ppm) < 200]
    return float(np.median(errors)) if errors else 0.0


def _features(
    query: Query, match: Match, component: Component, fragments: list[Fragment], offset_ppm: float
) -> dict[str, float]:
    rival = max((one.hyperscore for one in query.matches if one is not match), default=0.0)
    error_ppm = match.precursor_ppm - offset_ppm
    is_isotope = error_ppm > 150  # the envelope was taken to start one peak too high
    errors = np.array([1e6 * (one.observed_mz / one.mz - 1) for one in fragments] or [0.0])
    roots = np.sqrt([one.intensity for one in fragments]).sum()
    length = len(match.peptide.residues)
    return {
        "hyperscore": np.log(max(match.hyperscore, 1)),
        "lead": np.log((max(match.hyperscore, 0) + 5) / (max(rival, 10) + 5)),
        "matched": np.log(match.matched),
        "matched_share": match.matched_share,
        "matched_roots": roots / np.sqrt(component.intensity).sum(),
        "sequence_share": len({(one.series, one.ordinal) for one in fragments}) / length,
        "longest_y": np.log1p(match.longest_y),
        "longest_b": np.log1p(match.longest_b),
        "mass_error_of_precursor": (
            np.log1p(abs(error_ppm)) if query.precursor and not is_isotope else np.log(15)
        ),
        "mass_error_of_fragments": np.log1p(abs(errors - np.median(errors)).mean()),
        "is_isotope": is_isotope,
        "is_wide": query.precursor is None,
        "envelope_share": query.precursor.share if query.precursor else 0.0,
        "missed_cleavages": match.missed_cleavages,
        "length": np.log(length),
        "peaks": np.log(len(component.mz)),
    }


def _rescore(
    candidates: list[_Candidate], names: tuple[str, ...], values: Floats, seed: int
) -> Floats:
    """A cross-validated linear discriminant, or a fixed score where matches are too few."""
    table = FeatureTable(
        features=tuple(_DECLARED.get(name, Feature(name)) for name in names),
        values=values,
        is_searched=np.ones(len(candidates), bool),
        measurement=np.arange(len(candidates)),
        is_decoy=np.array([one.match.is_decoy for one in candidates]),
        family=np.array([one.component for one in candidates]),
        likeness=np.array([one.query for one in candidates], float),
    )
    return train(table, ScoringSettings(seed=seed, classifier="linear")).scores(table).of_run


def _winners(candidates: list[_Candidate], scores: Floats) -> Iterator[Identification]:
    """One for each query, the best first; a second peptide of a component needs its own peaks."""
    decided, claimed = set(), defaultdict[int, list[float]](list)
    for row in np.argsort(-scores, kind="stable"):
        component, query, match, mz, intensity = candidates[row]
        if query in decided:
            continue
        decided.add(query)
        roots = np.sqrt(intensity)
        if roots[np.isin(mz, claimed[component])].sum() <= _MAX_SHARED * roots.sum():
            claimed[component] += mz.tolist()
            yield Identification(component, match, float(scores[row]))
