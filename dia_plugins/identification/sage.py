"""Candidate peptides for spectra, from Sage (Lazear 2023)."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from heapq import nlargest
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import sagepy_connector as sage

from dia_plugins.chemistry.ladders import Peptide
from dia_plugins.data.arrays import Floats
from dia_plugins.identification.digestion import is_clipped
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import Spectrum, Tolerances
from dia_plugins.parafac.precursors import Precursor

# sagepy's own classes take modifications by Unimod number only; those below them take any mass.
_Tolerance, _Site = sage.py_mass.PyTolerance, sage.py_modification.PyModificationSpecificity
_FORMS_PER_INDEX = 600_000  # peptides with their modified forms: about 0.7 GB with the decoys
_PEAKS_SEARCHED = 150
_MIN_MATCHED = 3
DEPTH, _DEPTH_FOR_PRECURSOR = 30, 5  # hits that are kept of a window, and of a precursor
WHOLE_WINDOW = -1


class Hit(NamedTuple):
    hyperscore: float
    peptide: Peptide
    charge: int
    is_decoy: bool
    spectrum: int  # in its batch
    precursor: int  # of the spectrum, or WHOLE_WINDOW


def search(
    batches: Iterable[Sequence[Spectrum]],
    proteins: Mapping[str, str],
    settings: LibrarySettings,
    tolerances: Tolerances,
    threads: int,
    depth: int = DEPTH,
) -> Iterator[tuple[int, list[Hit]]]:
    """Targets and reversed decoys, with the number of their batch; `best_hits` then thins them.

    A spectrum is searched over its whole window, and also as each of its precursors, since a weak
    peptide stands out only among those of its mass. The proteins are indexed a part at a time. The
    batches are read once for each, and give the hits that are among their best so far.
    """
    best_scores: dict[tuple[int, bool], Floats] = {}
    for fasta in _parts(proteins, settings):
        index = _index(fasta, settings)
        for number, batch in enumerate(batches if index.num_peptides else ()):
            found: list[Hit] = []
            for is_wide, count in ((False, _DEPTH_FOR_PRECURSOR), (True, depth)):
                asked = list(_queries(batch, is_wide, settings.max_charge))
                scorer = _scorer(is_wide, count, tolerances, settings.max_charge)
                results = scorer.score_collection(index, [one for _, one in asked], threads)
                empty = np.full((len(asked), count), -np.inf, np.float32)
                so_far = best_scores.setdefault((number, is_wide), empty)
                for (query, _), hits, scores in zip(asked, results, so_far, strict=True):
                    found += [_hit(index, one, query, settings) for one in _better(hits, scores)]
            yield number, found
        del index  # before the next is built


def best_hits(hits: Iterable[Hit], depth: int = DEPTH) -> list[Hit]:
    """The best of each query, over all parts of the proteins."""
    by_query = defaultdict[tuple[int, int], set[Hit]](set)
    for hit in hits:
        by_query[hit.spectrum, hit.precursor].add(hit)
    return [
        hit
        for (_, precursor), own in sorted(by_query.items())
        for hit in nlargest(depth if precursor == WHOLE_WINDOW else _DEPTH_FOR_PRECURSOR, own)
    ]


def part_count(proteins: Mapping[str, str], settings: LibrarySettings) -> int:
    return sum(1 for _ in _parts(proteins, settings))


def target_of(decoy: str) -> str:
    """Sage reverses a peptide between its ends."""
    return decoy[0] + decoy[-2:0:-1] + decoy[-1]


def _parts(proteins: Mapping[str, str], settings: LibrarySettings) -> Iterator[str]:
    """FASTA texts small enough to index within the memory of a laptop."""
    lines, forms = [], 0.0
    for sequence in proteins.values():
        lines.append(f">protein\n{sequence}\n")
        if is_clipped(sequence, settings):
            # Sage drops the peptide with the X, and takes no other for the protein's end.
            start = sequence[1 : settings.max_length + 2]
            lines.append(f">start\n{start}{'X' * (len(start) < len(sequence) - 1)}\n")
        forms += _forms(sequence, settings)
        if forms > _FORMS_PER_INDEX:
            yield "".join(lines)
            lines, forms = [], 0
    if lines:
        yield "".join(lines)


def _forms(sequence: str, settings: LibrarySettings) -> float:
    """About how many peptides a protein gives, taking its sites to be spread at random."""
    variable, length = settings.variable_modifications, 18
    sites = sum(
        len(masses) * (length * sequence.count(site) / len(sequence) if site.isalpha() else 0.5)
        for site, masses in variable.items()
    )
    orders = np.arange(1, settings.max_variable_modifications + 1)
    peptides = 0.6 * sum(map(sequence.count, settings.cleave_at)) * (1 + settings.missed_cleavages)
    return peptides * (1 + np.cumprod(sites / orders).sum())


def _index(fasta: str, settings: LibrarySettings) -> Any:
    enzyme = sage.py_database.PyEnzymeBuilder(
        missed_cleavages=settings.missed_cleavages,
        min_len=settings.min_length,
        max_len=settings.max_length,
        cleave_at=settings.cleave_at,
        restrict=settings.not_before,
        c_terminal=True,
        semi_enzymatic=False,
    )
    variable = settings.variable_modifications
    return sage.py_database.PyParameters(
        bucket_size=8192,
        py_enzyme_builder=enzyme,
        peptide_min_mass=500.0,
        peptide_max_mass=6000.0,
        min_ion_index=2,
        static_mods={_Site(site): mass for site, mass in settings.fixed_modifications.items()},
        variable_mods={_Site(site): list(masses) for site, masses in variable.items()},
        max_variable_mods=settings.max_variable_modifications,
        decoy_tag="rev_",
        generate_decoys=True,
        fasta=fasta,
    ).build_indexed_database()


def _scorer(is_wide: bool, reported: int, tolerances: Tolerances, max_charge: int) -> Any:
    precursor, fragment = (_Tolerance(None, (-ppm, ppm)) for ppm in tolerances)
    return sage.py_scoring.PyScorer(
        precursor_tolerance=precursor,
        fragment_tolerance=fragment,
        min_matched_peaks=_MIN_MATCHED,
        min_isotope_err=0,
        max_isotope_err=0 if is_wide else 1,
        min_precursor_charge=2,
        max_precursor_charge=max_charge,
        chimera=False,
        report_psms=reported,
        wide_window=is_wide,
        annotate_matches=False,
        override_precursor_charge=False,
        expected_mods=set(),
        max_fragment_charge=2,
        score_type=sage.py_scoring.PyScoreType("hyperscore"),
    )


def _queries(
    spectra: Iterable[Spectrum], is_wide: bool, max_charge: int
) -> Iterator[tuple[tuple[int, int], Any]]:
    for number, one in enumerate(spectra):
        if is_wide:
            yield (number, WHOLE_WINDOW), _processed(one, None)
        for at, ion in enumerate(() if is_wide else one.precursors):
            if 2 <= ion.charge <= max_charge:
                yield (number, at), _processed(one, ion)


def _processed(spectrum: Spectrum, precursor: Precursor | None) -> Any:
    low_mz, high_mz = spectrum.window
    half = (high_mz - low_mz) / 2
    ion = (
        sage.py_spectrum.PyPrecursor(precursor.mz, charge=precursor.charge)
        if precursor
        else sage.py_spectrum.PyPrecursor(low_mz + half, isolation_window=_Tolerance((-half, half)))
    )
    # The hyperscore grows with intensity, which is no reason to believe a match.
    roots = np.sqrt(spectrum.intensity)
    heights = (1e3 * roots / roots.sum()).astype(np.float32)
    centroided = sage.py_spectrum.PyRepresentation("centroid")
    raw = sage.py_spectrum.PyRawSpectrum(
        0, 2, "", [ion], centroided, 0.0, 0.0, 1e3, spectrum.mz.astype(np.float32), heights
    )
    return sage.py_spectrum.PySpectrumProcessor(_PEAKS_SEARCHED, 0.0, True).process(raw)


def _better(hits: Sequence[Any], best_scores: Floats) -> list[Any]:
    """Those of Sage's hits that enter the best scores, which rise and are updated."""
    scores = np.array([one.hyperscore for one in hits], np.float32)
    best_scores[:] = np.sort(np.append(best_scores, scores))[-len(best_scores) :]
    return list(compress(hits, scores >= best_scores[0]))


def _hit(index: Any, hit: Any, query: tuple[int, int], settings: LibrarySettings) -> Hit:
    found = index[hit.peptide_idx]
    masses = [_exact(mass, settings) if mass else 0.0 for mass in found.modifications]
    masses[0] += _exact(found.n_term, settings)
    masses[-1] += _exact(found.c_term, settings)
    peptide = Peptide(found.sequence, _shared(tuple(masses)))
    return Hit(round(hit.hyperscore, 3), peptide, hit.charge, found.decoy, *query)


@lru_cache(maxsize=10_000)
def _shared(masses: tuple[float, ...]) -> tuple[float, ...]:
    """One copy for all the hits that have these."""
    return masses


def _exact(mass: float | None, settings: LibrarySettings) -> float:
    """The setting that Sage has rounded to single precision."""
    if not mass:
        return 0.0
    variable = (one for masses in settings.variable_modifications.values() for one in masses)
    return min((*settings.fixed_modifications.values(), *variable), key=lambda one: abs(one - mass))
