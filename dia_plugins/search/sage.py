"""Precursors that may explain the spectra of components, from Sage (Lazear 2023).

Sage reverses its decoys between their ends, as the digest does, so each hit is one of our
precursors. A target and its decoy are suggested together, whichever was hit. The search then
judges them on the scans, like any other.
"""

from collections.abc import Iterable, Iterator
from itertools import islice, product
from typing import Any

import numpy as np
import sagepy_connector as sage

from dia_plugins.chemistry.digest_settings import DigestSettings
from dia_plugins.data.arrays import Ints, Records, concatenate, ranges
from dia_plugins.data.tables import declare
from dia_plugins.parafac.components import Component
from dia_plugins.search import tuning
from dia_plugins.search.digest import Digest
from dia_plugins.search.proteome import precursor_numbers
from dia_plugins.search.window import Instrument

# sagepy's own classes take modifications by Unimod number only; those below them take any mass.
_Tolerance, _Site = sage.py_mass.PyTolerance, sage.py_modification.PyModificationSpecificity
_FORMS_PER_INDEX = 600_000  # peptides with their modified forms: about 0.7 GB with the decoys
_BATCH = 2000  # components
_SAME_MASS_DA = 0.002  # Sage's masses have single precision

_HIT = declare(
    component=np.int64,
    guess=np.int64,  # 0 for the whole window, and else the component's precursor, from 1
    hyperscore=float,
    form=np.int64,  # without variable modifications
    mass_da=float,
    charge=np.int64,
)


def suggest(
    components: Iterable[Component],
    digest: Digest,
    parts: Iterable[Ints],
    settings: DigestSettings,
    instrument: Instrument,
    threads: int,
) -> Ints:
    """The numbers of the targets that, or whose decoys, are among the best for any component.

    A spectrum is searched over its whole window, so a wrongly guessed precursor does no harm. It is
    also searched as each guess, since a weak peptide stands out only among those of its mass.
    The digest is indexed in `parts`, and `components` is read once for each.
    """
    best: Records = np.zeros(0, _HIT)
    for part in parts:
        index, batches = _index(digest, part, settings), _batches(enumerate(components))
        hits = (_search(index, own, instrument, settings.max_charge, threads) for own in batches)
        best = _best(concatenate([best, *(np.fromiter(own, _HIT) for own in hits)]))
        del index  # before the next is built
    return np.unique(_numbers(best, digest))


def parts_of(digest: Digest, forms_per_index: int = _FORMS_PER_INDEX) -> Iterator[Ints]:
    """Plain forms of like mass, which all start a protein or do not, and likewise end one."""
    forms = digest.forms
    plain = np.flatnonzero(forms["modified"] == 0)
    for starts, ends in product((False, True), repeat=2):
        own = plain[
            (forms["starts_protein"][plain] == starts) & (forms["ends_protein"][plain] == ends)
        ]
        if len(own):
            yield from np.array_split(
                own, len(own) * len(forms) // len(plain) // forms_per_index + 1
            )


def _batches(numbered: Iterator[tuple[int, Component]]) -> Iterator[list[tuple[int, Component]]]:
    while batch := list(islice(numbered, _BATCH)):
        yield batch


def _search(
    index: Any,
    components: list[tuple[int, Component]],
    instrument: Instrument,
    max_charge: int,
    threads: int,
) -> Iterator[tuple[object, ...]]:
    """Rows of _HIT."""
    asked = list[Any](), list[Any]()
    for number, one in components:
        asked[0].append((number, 0, _spectrum(one, _whole_window(one))))
        for guess, ion in enumerate(one.precursors, 1):
            if 2 <= ion.charge <= max_charge:
                precursor = sage.py_spectrum.PyPrecursor(ion.mz, charge=ion.charge)
                asked[1].append((number, guess, _spectrum(one, precursor)))
    for is_guessed, queries in enumerate(asked):
        scorer = _scorer(bool(is_guessed), instrument, max_charge)
        results = scorer.score_collection(index, [spectrum for *_, spectrum in queries], threads)
        for (number, guess, _), hits in zip(queries, results, strict=True):
            for hit in hits:
                found = index[hit.peptide_idx]
                whose = int(found.proteins[0]), found.monoisotopic, hit.charge
                yield number, guess, hit.hyperscore, *whose


def _best(hits: Records) -> Records:
    hits = hits[np.lexsort((hits["form"], -hits["hyperscore"], hits["guess"], hits["component"]))]
    query = hits["component"] * (hits["guess"].max(initial=0) + 1) + hits["guess"]
    rank = np.arange(len(hits)) - query.searchsorted(query)
    return hits[rank < np.take(tuning.SUGGESTIONS, hits["guess"] > 0)]


def _numbers(hits: Records, digest: Digest) -> Ints:
    """Of every form with a hit's sequence and mass. The search tells their sites apart."""
    forms = digest.forms
    first, stop = (
        forms["mass_da"]
        .copy()
        .searchsorted(hits["mass_da"] + np.array([[-_SAME_MASS_DA], [_SAME_MASS_DA]]))
    )
    form, hits = ranges(first, stop - first), hits.repeat(stop - first)
    is_same = forms["key"][form] == forms["key"][hits["form"]]
    return precursor_numbers(form, hits["charge"])[is_same]


def _index(digest: Digest, part: Ints, settings: DigestSettings) -> Any:
    """Sage takes each peptide for a protein that it must not cut, and is named by its form."""
    forms = digest.forms[part]
    peptides = zip(part.tolist(), digest.sequences.targets(forms), strict=True)
    absent = "[" * (not forms["starts_protein"][0]) + "]" * (not forms["ends_protein"][0])
    fixed, variable = (
        {_Site(site): masses for site, masses in given.items() if site[0] not in absent}
        for given in (settings.fixed_modifications, settings.variable_modifications)
    )
    uncut = sage.py_database.PyEnzymeBuilder(
        missed_cleavages=0,
        min_len=settings.min_length,
        max_len=settings.max_length,
        cleave_at="$",
        restrict="",
        c_terminal=True,
        semi_enzymatic=False,
    )
    return sage.py_database.PyParameters(
        bucket_size=8192,
        py_enzyme_builder=uncut,
        peptide_min_mass=0.0,
        peptide_max_mass=np.inf,
        min_ion_index=2,
        static_mods=fixed,
        variable_mods=variable,
        max_variable_mods=settings.max_variable_modifications,
        decoy_tag="rev_",
        generate_decoys=True,
        fasta="".join(f">{form}\n{one.residues}\n" for form, one in peptides),
    ).build_indexed_database()


def _scorer(is_guessed: bool, instrument: Instrument, max_charge: int) -> Any:
    errors = instrument.ms1 or instrument.fragments, instrument.fragments
    precursor, fragment = (_Tolerance(None, (-e.tolerance_ppm, e.tolerance_ppm)) for e in errors)
    return sage.py_scoring.PyScorer(
        precursor_tolerance=precursor,
        fragment_tolerance=fragment,
        min_matched_peaks=tuning.MIN_MATCHED,
        min_isotope_err=0,
        max_isotope_err=int(is_guessed),
        min_precursor_charge=2,
        max_precursor_charge=max_charge,
        chimera=False,
        report_psms=tuning.SUGGESTIONS[is_guessed],
        wide_window=not is_guessed,
        annotate_matches=False,
        override_precursor_charge=False,
        expected_mods=set(),
        max_fragment_charge=2,
        score_type=sage.py_scoring.PyScoreType("hyperscore"),
    )


def _whole_window(one: Component) -> Any:
    low_mz, high_mz = one.window
    half = (high_mz - low_mz) / 2
    return sage.py_spectrum.PyPrecursor(low_mz + half, isolation_window=_Tolerance((-half, half)))


def _spectrum(one: Component, precursor: Any) -> Any:
    # The hyperscore grows with intensity, which is no reason to believe a match.
    roots = np.sqrt(one.intensity)
    heights = (1e3 * roots / roots.sum()).astype(np.float32)
    centroided = sage.py_spectrum.PyRepresentation("centroid")
    raw = sage.py_spectrum.PyRawSpectrum(
        0, 2, "", [precursor], centroided, 0.0, 0.0, 1e3, one.mz.astype(np.float32), heights
    )
    return sage.py_spectrum.PySpectrumProcessor(tuning.PEAKS_SEARCHED, 0.0, True).process(raw)
