"""`skydia decoys`, judged by what the stand-in for Skyline's importer makes of its file."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from pyteomics import mass
from studies import analyse, report
from transition_list_stand_in import (
    Form,
    Modification,
    Settings,
    import_transition_list,
    settings_of,
)

from dia_plugins.chemistry.decoys import decoy_sequences
from skyline_tool import InputError

METHODS = "mutated", "reversed", "shuffled"
SILAC = Modification("K", 8.014199, "C"), Modification("R", 10.008269, "C")
PHOSPHO = Modification("ST", 79.966331, losses=(97.976896,))
WATER_LOSS = Modification("DEST", 0.0, losses=(18.010565,))


def assay(sequence, ions, charge=2, label="light", gains=None, **columns):
    """Ions are names, or (name, neutral mass to add). `gains` has masses by position."""
    residues, gains = "".join(filter(str.isupper, sequence)), gains or {}

    def mz(name, more=0.0):
        whole = range(len(residues))
        if name.startswith("precursor"):
            series, part, z = "M", whole, charge
        else:
            series, n, z = name[0], int(name[1:]), 1
            part = whole[:n] if series == "b" else whole[-n:]
        more += sum(gains.get(at, 0) for at in part)
        return mass.fast_mass("".join(residues[at] for at in part), series, z) + more / z

    ions = [(ion,) if isinstance(ion, str) else ion for ion in ions]
    return pd.DataFrame(
        {
            "PeptideModifiedSequence": sequence,
            "IsotopeLabelType": label,
            "PrecursorCharge": charge,
            "PrecursorMz": mz("precursor"),
            "FragmentIon": [ion[0] for ion in ions],
            "ProductMz": [mz(*ion) for ion in ions],
            **columns,
        }
    )


# Two more peptides, so that the targets' range of m/z leaves a decoy room
RANGE = [assay("GAVSK", ["y1"]), assay("WYFWHYFWMHFYWEDR", ["y10"])]


def decoys(source, folder, settings=None, **options):
    """The results, with the file (`made`) and what Skyline reads in it, which must agree."""
    source = pd.concat(source) if isinstance(source, list) else source
    results = analyse("decoys", source, folder, **options)
    imported = import_transition_list(results.folder / "skyline/decoys.csv", settings or Settings())
    results.made, results.read = made, read = results.table("skyline/decoys.csv"), imported.table
    assert not imported.errors and imported.can_be_reopened and read.IsDecoy.all()
    assert list(read.Ion) == list(made.FragmentName) and list(read.Label) == list(made.LabelType)
    for column in ("PrecursorMz", "ProductMz"):
        np.testing.assert_allclose(read[column], made[column], atol=1e-3)
    assert (read.ProductShift == read.Shift * (read.Ion == "precursor")).all()
    assert (read.groupby(["Sequence", "PrecursorCharge"]).Shift.nunique() == 1).all()
    return results


def of_length(table, length):
    return table[table.Sequence.str.count("[A-Z]") == length]


def skipped(results, words):
    return sum(count for why, count in results.record["skipped"].items() if words in why)


def test_the_stand_in_takes_an_unshifted_decoy_as_a_target(tmp_path):
    rows = assay("PEDITPEK", ["y4", "precursor"]).rename(columns={"IsotopeLabelType": "LabelType"})
    rows = rows.assign(ProteinName="Decoys", ProductCharge=[1, 2], Decoy=True)

    def imported(shift):
        rows.assign(PrecursorMz=rows.PrecursorMz + shift).to_csv(tmp_path / "a.csv", index=False)
        return import_transition_list(tmp_path / "a.csv", Settings(high_resolution_ms1=True))

    assert not imported(0).errors and not imported(0).table.IsDecoy.any()
    assert imported(10).table.IsDecoy.all() and not imported(10).can_be_reopened
    assert len(imported(30).errors) == 2


@pytest.mark.parametrize(("method", "decoy"), [("mutated", "PDPTIDDK"), ("reversed", "PEDITPEK")])
def test_decoys_by_hand(method, decoy):
    assert next(decoy_sequences("PEPTIDEK", (), (), method, 0)).residues == decoy


def test_no_mutation_makes_a_residue_that_would_be_labelled():
    assert next(decoy_sequences("PGESAEGK", (), "L", "mutated", 0)).residues == "PGDSADGK"


def test_a_decoy_is_no_target_and_no_other_decoy(tmp_path):
    # The first two are each other's reverse, and the last has no other order.
    targets = [assay(one, ["y3"]) for one in ("AGSTVK", "AVTSGK", "AILK")]
    results = decoys(targets, tmp_path, method="reversed")
    made = set(results.made.PeptideModifiedSequence)
    assert len(made - {"AGSTVK", "AVTSGK"}) == 2 and skipped(results, "every decoy") == 1
    twins = [assay(one, ["y3"]) for one in ("TAWYFEK", "TVWYFEK")]  # A and V both become L
    assert decoys(twins, tmp_path, method="mutated").made.PeptideModifiedSequence.nunique() == 2


@pytest.mark.parametrize("method", METHODS)
def test_skyline_makes_light_and_heavy_decoys_beside_their_targets(method, tmp_path):
    table = report(heavy=True, runs=1, targets=30)
    results = decoys(table, tmp_path, Settings(heavy=SILAC), method=method)
    read = results.read
    assert len(read) == len(table) - skipped(results, "isotopes")
    assert not set(read.Sequence) & set(table.PeptideModifiedSequence)
    light, heavy = (list(read.Ion[read.Label == label]) for label in ("light", "heavy"))
    assert light == heavy
    assert read.PrecursorMz.between(table.PrecursorMz.min(), table.PrecursorMz.max()).all()
    distance = abs(read.PrecursorMz.to_numpy()[:, None] - table.PrecursorMz.to_numpy()).min(1)
    assert distance.max() <= 10 and np.median(distance) <= 2.01


def test_shared_ions_give_way_to_their_neighbours(tmp_path):
    """AFEDCLK shares y1, y6 and b6 with its target, since both keep their ends."""
    ions = ["y1", "y3", "y4", "y6", "b2", "b3", "b4", "b5", "b6"]
    results = decoys([assay("ALCDEFK", ions), *RANGE], tmp_path, method="reversed")
    own = of_length(results.read, 7)
    assert set(own.Sequence) == {"AFEDCLK"} and set(own.Shift) == {-1}
    assert list(own.Ion[:8]) == ["y2", "y3", "y4", "y5", "b2", "b3", "b4", "b5"]
    target = Form("ALCDEFK", "light", 2, Settings()).ladder()
    assert len(own) == 9 and abs(own.ProductMz.to_numpy()[:, None] - target).min() > 0.055


def test_a_loss_stays_with_its_residue(tmp_path):
    ions = [("y3", -97.976896), "y4", ("b2", -18.010565), "b4", "b5", "y5"]
    target = assay("AEGVLFS[+80]PK", ions, gains={6: PHOSPHO.mass})
    settings = Settings(fixed=(WATER_LOSS,), variable=(PHOSPHO,))
    own = of_length(decoys([target, *RANGE], tmp_path, settings, method="reversed").read, 9)
    assert set(own.Sequence) == {"APS[+80]FLVGEK"}
    # y7 is the shortest y ion with the phosphate, and b3 the shortest b ion that can lose water.
    assert list(own.Ion[own.Loss > 0]) == ["y7", "b3"]
    assert list(own.Loss[own.Loss > 0]) == pytest.approx([97.976896, 18.010565])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("charge", [1, 2, 3])
def test_the_precursor_ion_is_shifted_and_its_isotopes_are_counted(method, charge, tmp_path):
    ions = ["precursor", ("precursor [M+1]", 1.003), ("precursor", 2.006), "y4"]
    target = assay("ALCDEFGHK", ions, charge)
    settings = Settings(high_resolution_ms1=True, tolerance=0.6)
    results = decoys([target, *RANGE], tmp_path, settings, method=method)
    own = of_length(results.read, 9)
    assert list(own.Ion) == ["precursor", "y4"] and skipped(results, "isotopes") == 2
    assert abs(own.ProductMz.iloc[0] - target.ProductMz).min() > 0.055


def test_a_rounded_modification_moves_with_its_residue(tmp_path):
    target = assay("AC[+57]DEFK", ["y3"], gains={1: 57.021464})
    settings = Settings(fixed=(Modification("C", 57.021464),))
    made = decoys(target, tmp_path, settings, method="reversed").made.iloc[0]
    assert made.PeptideModifiedSequence == "AFEDC[+57]K"
    expected = mass.fast_mass("DCK", "y", charge=1) + 57.021464
    assert made.ProductMz == pytest.approx(expected, abs=1e-4)


def test_labels_that_skyline_would_misread_are_counted(tmp_path):
    def labelled(sequence, label, at, gain):
        written = f"{sequence[: at + 1]}[+{gain}]{sequence[at + 1 :]}"
        return assay(sequence, ["y4"], 2, label, {at: gain}, ModifiedSequence=written)

    usual = [labelled(one, "heavy", 6, 8.014199) for one in ("AVCDEFK", "GVHDEWK", "TVMNEYK")]
    odd = [labelled("SVQDPFK", "heavy", 1, 6.013809), labelled("AVCDEFK", "medium", 6, 4.025107)]
    results = decoys([*usual, *odd], tmp_path, Settings(heavy=SILAC))
    assert len(results.read) == 3
    assert skipped(results, "unlike the others") == skipped(results, "cannot import") == 1


def test_gaps_are_filled_and_no_intensity_passes_for_an_mz(tmp_path):
    posing = round(mass.fast_mass("EDCLK", "y", charge=1) + 3, 2)  # a shifted y5 of the decoy
    targets = [
        assay("ALCDEFK", ["y3", "y4"], LibraryIntensity=[posing, np.nan]),
        assay("GLCDEFK", ["y3"], RetentionTimeCalculatorScore=10.0),
        assay("WLCDEFK", ["y5"], RetentionTimeCalculatorScore=30.0),
    ]
    results = decoys(targets, tmp_path, method="reversed")
    assert list(results.made.LibraryIntensity) == [posing, 0, 0, 0]
    assert list(results.made.iRT) == [20, 20, 10, 30] and results.says("1 targets have no iRT")


@pytest.mark.parametrize(
    "name",
    [
        "documents/dosr/SRMCourse_DosR-hDP__20130501.sky",
        "documents/boundary-import/Chrom05.sky",
        "documents/boundary-import/Template_MS1Filtering_1118_2011_3-2min.sky",
        "documents/panorama/AreaRatioTestDoc.sky.zip",
        "assays/baseline.sky.zip",
    ],
)
def test_real_documents_import_their_decoys(name, data, tmp_path):
    path = data / name
    if path.suffix == ".zip":
        path = next(one for one in zipfile.Path(path).iterdir() if one.suffix == ".sky")
    with path.open("rb") as file:
        results = decoys(data / name, tmp_path, settings_of(file))
    assert not skipped(results, "no ion of its own") + skipped(results, "unknown")


def test_a_list_named_decoys_that_holds_targets_is_noticed(tmp_path):
    table = report()
    false = table.PeptideModifiedSequence == table.PeptideModifiedSequence.iloc[0]
    assert not analyse("curate", table, tmp_path).says("named Decoys")
    table.loc[false, "ProteinName"] = "Decoys"
    for command in ("curate", "normalize", "decoys"):
        source = table.assign(TotalArea=100.0) if command == "normalize" else table
        results = analyse(command, source, tmp_path / command)
        assert results.says("named Decoys holds 1 peptides")
    assert results.record["counts"]["decoy_peptides"] == 7
    with pytest.raises(InputError, match="Delete that list"):
        analyse("score", table, tmp_path / "score")


def test_an_unknown_method_is_refused(tmp_path):
    with pytest.raises(InputError, match="mutated, reversed, shuffled"):
        decoys(report(), tmp_path, method="mirrored")
