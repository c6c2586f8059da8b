import pandas as pd
import pytest
from pyteomics import mass
from studies import analyse, report

from dia_plugins.decoys import make_decoy
from skyline_tool import InputError


def decoys(table, folder, **options):
    return analyse("decoys", table, folder, **options).table("skyline/decoys.csv")


@pytest.mark.parametrize(("method", "decoy"), [("mutated", "PDPTIDDK"), ("reversed", "PEDITPEK")])
def test_decoys_by_hand(method, decoy):
    assert make_decoy("PEPTIDEK", (), method, (), 0).residues == decoy


def test_a_decoy_is_never_a_target():
    assert make_decoy("AGSGK", (), "reversed", {"AGSGK"}, 0).residues in ("ASGGK", "AGGSK")
    assert make_decoy("AILK", (), "shuffled", {"ALLK"}, 0) is None


@pytest.mark.parametrize("method", ["mutated", "reversed", "shuffled"])
def test_masses_are_those_of_pyteomics(method, tmp_path):
    table = report(heavy=True, runs=1)
    made = decoys(table, tmp_path, method=method)
    assert len(made) == len(table) and made.Decoy.all()
    assert not set(made.PeptideModifiedSequence) & set(table.PeptideModifiedSequence)
    for row in made.itertuples():
        sequence, kind, length = (
            row.PeptideModifiedSequence,
            row.FragmentName[0],
            row.FragmentName[1:],
        )
        label = {"K": 8.014199, "R": 10.008269}[sequence[-1]] * (row.LabelType == "heavy")
        part = sequence[-int(length) :] if kind == "y" else sequence[: int(length)]
        expected = mass.fast_mass(part, kind, charge=1) + label * (kind == "y")
        assert row.ProductMz == pytest.approx(expected, abs=1e-3)
        z = row.PrecursorCharge
        assert row.PrecursorMz == pytest.approx(
            mass.fast_mass(sequence, charge=z) + label / z, abs=1e-3
        )


def test_a_rounded_modification_moves_with_its_residue(tmp_path):
    target = {
        "PeptideModifiedSequence": "AC[+57]DEFK",
        "PrecursorCharge": 2,
        "PrecursorMz": mass.fast_mass("ACDEFK", charge=2) + 57.021464 / 2,
        "FragmentIon": "y3",
        "ProductMz": mass.fast_mass("EFK", "y", charge=1),
    }
    made = decoys(pd.DataFrame([target]), tmp_path, method="reversed").iloc[0]
    assert made.PeptideModifiedSequence == "AFEDC[+57]K"
    assert made.ProductMz == pytest.approx(
        mass.fast_mass("DCK", "y", charge=1) + 57.021464, abs=1e-4
    )


def test_an_unknown_method_is_refused(tmp_path):
    with pytest.raises(InputError, match="mutated, reversed, shuffled"):
        decoys(report(), tmp_path, method="mirrored")
