"""Match components to peptides with Sage (Lazear 2023)."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import sagepy_connector as sage

from dia_plugins.chemistry.masses import precursor_mz, residue_masses
from dia_plugins.deconvolution.components import Component
from dia_plugins.deconvolution.precursors import Precursor
from dia_plugins.identification.settings import LibrarySettings

# sagepy's own classes take modifications by Unimod number only; those below them take any mass.
_Tolerance, _Site = sage.py_mass.PyTolerance, sage.py_modification.PyModificationSpecificity
_FORMS_PER_INDEX = 600_000  # peptides with their modified forms: about 0.7 GB with the decoys
_SPECTRA_PER_BATCH = 2000
_PEAKS_SEARCHED = 100
_MIN_MATCHED = 4
_REPORTED = 6


class Peptide(NamedTuple):
    residues: str
    modifications: tuple[float, ...]  # a mass for each residue, those of the ends included

    @property
    def leucine_form(self) -> str:
        """The residues with L for I, which has the same mass."""
        return self.residues.replace("I", "L")


class Match(NamedTuple):
    peptide: Peptide
    charge: int
    is_decoy: bool
    proteins: tuple[str, ...]
    hyperscore: float
    precursor_ppm: float  # 0 in a wide-window search
    matched: int
    matched_share: float  # of the intensity
    longest_y: int
    longest_b: int
    missed_cleavages: int

    @property
    def precursor_mz(self) -> float:
        return precursor_mz(residue_masses(*self.peptide), self.charge)


class Query(NamedTuple):
    """One precursor of a component, or its whole window, and the best of each kind of match."""

    component: int
    precursor: Precursor | None
    matches: tuple[Match, ...]  # the best first; at most a target, a decoy and one more


def search(
    components: Iterable[Component],
    proteins: Mapping[str, str],
    settings: LibrarySettings,
    tolerance_ppm: float,
    threads: int,
) -> list[Query]:
    """Score each precursor of each component by hyperscore, against targets and reversed decoys.

    The proteins are indexed a part at a time, and the components are read once for each.
    """
    found: dict[tuple[int, Precursor | None], tuple[Match, ...]] = {}
    for fasta in _parts(proteins, settings):
        index = _index(fasta, settings)
        asked = _queries(components, settings.max_charge)
        while index.num_peptides and (batch := list(islice(asked, _SPECTRA_PER_BATCH))):
            for is_wide in (False, True):
                own = [(n, one, ion) for n, one, ion in batch if (ion is None) == is_wide]
                spectra = [_spectrum(component, precursor) for _, component, precursor in own]
                scorer = _scorer(is_wide, tolerance_ppm, settings.max_charge)
                results = scorer.score_collection(index, spectra, threads)
                for (number, _, precursor), hits in zip(own, results, strict=True):
                    new = [_match(index, hit, is_wide, settings) for hit in hits]
                    found[number, precursor] = _best([*found.get((number, precursor), ()), *new])
        del index  # before the next is built
    return [Query(*key, matches) for key, matches in found.items() if matches]


def _parts(proteins: Mapping[str, str], settings: LibrarySettings) -> Iterator[str]:
    """FASTA texts small enough to index within the memory of a laptop."""
    lines, forms = [], 0.0
    for name, sequence in proteins.items():
        lines.append(f">{name}\n{sequence}\n")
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


def _scorer(is_wide: bool, tolerance_ppm: float, max_charge: int) -> Any:
    tolerance = _Tolerance(None, (-tolerance_ppm, tolerance_ppm))
    return sage.py_scoring.PyScorer(
        precursor_tolerance=tolerance,
        fragment_tolerance=tolerance,
        min_matched_peaks=_MIN_MATCHED,
        min_isotope_err=0,
        max_isotope_err=0 if is_wide else 1,
        min_precursor_charge=2,
        max_precursor_charge=max_charge,
        chimera=False,
        report_psms=_REPORTED,
        wide_window=is_wide,
        annotate_matches=False,
        override_precursor_charge=False,
        expected_mods=set(),
        max_fragment_charge=2,
        score_type=sage.py_scoring.PyScoreType("hyperscore"),
    )


def _queries(
    components: Iterable[Component], max_charge: int
) -> Iterator[tuple[int, Component, Precursor | None]]:
    for number, component in enumerate(components):
        usable = [one for one in component.precursors if one.charge <= max_charge]
        for precursor in usable or (None,):
            yield number, component, precursor


def _spectrum(component: Component, precursor: Precursor | None) -> Any:
    low_mz, high_mz = component.window
    half = (high_mz - low_mz) / 2
    ion = (
        sage.py_spectrum.PyPrecursor(precursor.mz, charge=precursor.charge)
        if precursor
        else sage.py_spectrum.PyPrecursor(low_mz + half, isolation_window=_Tolerance((-half, half)))
    )
    # The hyperscore grows with intensity, which is no reason to believe a match.
    heights = (1e3 * component.intensity / component.intensity.sum()).astype(np.float32)
    centroided = sage.py_spectrum.PyRepresentation("centroid")
    raw = sage.py_spectrum.PyRawSpectrum(
        0, 2, "", [ion], centroided, 0.0, 0.0, 1e3, component.mz.astype(np.float32), heights
    )
    return sage.py_spectrum.PySpectrumProcessor(_PEAKS_SEARCHED, 0.0, True).process(raw)


def _match(index: Any, hit: Any, is_wide: bool, settings: LibrarySettings) -> Match:
    peptide = index[hit.peptide_idx]
    masses = [_exact(mass, settings) for mass in peptide.modifications]
    masses[0] += _exact(peptide.n_term, settings)
    masses[-1] += _exact(peptide.c_term, settings)
    return Match(
        peptide=Peptide(peptide.sequence, tuple(masses)),
        charge=hit.charge,
        is_decoy=peptide.decoy,
        proteins=tuple(peptide.proteins),
        hyperscore=hit.hyperscore,
        precursor_ppm=0.0 if is_wide else 1e6 * (hit.expmass / hit.calcmass - 1),
        matched=hit.matched_peaks,
        matched_share=hit.matched_intensity_pct / 100,
        longest_y=hit.longest_y,
        longest_b=hit.longest_b,
        missed_cleavages=hit.missed_cleavages,
    )


def _exact(mass: float | None, settings: LibrarySettings) -> float:
    """The setting that Sage has rounded to single precision."""
    if not mass:
        return 0.0
    variable = (one for masses in settings.variable_modifications.values() for one in masses)
    return min((*settings.fixed_modifications.values(), *variable), key=lambda one: abs(one - mass))


def _best(matches: list[Match]) -> tuple[Match, ...]:
    """The best target, the best decoy and the best of the rest, each sequence counting once.

    A decoy that is a target in another part of the proteins is that target.
    """
    by_sequence: dict[str, Match] = {}
    for one in sorted(matches, key=lambda one: (-round(one.hyperscore, 4), one.is_decoy, one)):
        first = by_sequence.setdefault(key := one.peptide.leucine_form, one)
        if first.is_decoy == one.is_decoy and first.proteins != one.proteins:
            by_sequence[key] = first._replace(
                proteins=tuple(sorted({*first.proteins, *one.proteins}))
            )
    ranked = list(by_sequence.values())
    kinds = [one.is_decoy for one in ranked]
    return tuple(one for n, one in enumerate(ranked) if n < 2 or kinds.index(one.is_decoy) == n)
