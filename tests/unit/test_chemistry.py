"""Masses, against Unimod's published figures and pyteomics' own calculation."""

import math
import socket

import pytest
from pyteomics.mass import fast_mass

from dia_plugins.chemistry import masses, modifications, sequences


@pytest.mark.parametrize(
    ("text", "mass_da"),
    [
        ("S[Phospho (ST)]", 79.966331),
        ("S[Phosphopantetheine (S)]", 340.085794),
        ("S[+80]", 79.966331),
        ("A[+80]", 80),
        ("S[+79,97]", 79.97),
        ("S(UniMod:21)", 79.966331),
        ("S[U:Phospho]", 79.966331),
        ("K[TMT6plex (K)]", 229.162932),
        ("K[TMTpro (N-term)][TMTpro (K)]", 2 * 304.207146),
        ("K[Acetyl (Protein N-term)]", 42.010565),
        ("K[GlyGly (K)]", 114.042927),
        ("K[Label:13C(6)15N(2) (C-term K)]", 8.014199),
        ("K[Label:13C(6)]", 6.020129),
        ("R[Label:13C15N]", 10.008269),
        ("Q[Label:15N]", 2 * 0.997035),
        ("Q[Gln->pyro-Glu (N-term Q)]", -17.026549),
        ("R[Citrullination (R)]", 0.984016),
        ("N[Deamidated:18O(1) (NQ)]", 2.988261),
        ("S[Phospho of my own (S)]", math.nan),
        ("S[Phos]", math.nan),
        ("S(UniMod:999999)", math.nan),
    ],
)
def test_a_modification_is_known_by_its_whole_name(text, mass_da):
    found = sequences.mass_of(f"PEP{text}") - fast_mass(f"PEP{text[0]}")
    assert found == pytest.approx(mass_da, abs=2e-6, nan_ok=True)


def test_unimod_is_read_only_for_a_name_and_without_a_network(monkeypatch):
    monkeypatch.setattr(socket, "socket", lambda *_, **__: pytest.fail("used the network"))
    modifications.mass_on.cache_clear()
    modifications._unimod_masses.cache_clear()
    assert sequences.plain_form("AC[+57.021464]K") == "AC[+57]K"
    assert not modifications._unimod_masses.cache_info().currsize
    assert sequences.plain_form("AC[Carbamidomethyl (C)]K") == "AC[+57]K"


def test_a_missing_charge_allows_for_modifications():
    mz = (fast_mass("AGLLK") + 2 * 229.162932) / 2 + 1.007276
    assert sequences.charge_from_mz("A[TMT6plex (N-term)]GLLK[TMT6plex (K)]", mz) == 2
    assert sequences.charge_from_mz("A[my tag]GLLK[my tag]", mz) is None


@pytest.mark.parametrize("series", "abcxyz")
def test_fragments_agree_with_pyteomics(series):
    found = masses.fragment_mz(masses.residue_masses("PEPTIDEK"), series, 2)
    parts = ["PEPTIDEK"[:n] if series in "abc" else "PEPTIDEK"[-n:] for n in range(1, 8)]
    assert found == pytest.approx([fast_mass(part, series, 2) for part in parts], abs=1e-6)
