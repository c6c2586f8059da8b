"""A molecule with only a formula, an accession or a mass is analysed like any other."""

import re

import numpy as np
import pandas as pd
import pytest
from documents import save_document
from studies import analyse, curate, cut_short, report

from skyline_tool import InputError

# As Skyline shows them. The last two would pass for peptides.
TEXTS = "C8H10N4O2", "Molecule [194.080376/194.190000]", "RYYVLZVUVIJVGH-UHFFFAOYSA-N", "HCN"
IN_DOCUMENT = (
    'neutral_formula="C8H10N4O2"',
    'neutral_mass_monoisotopic="194.0803757" neutral_mass_average="194.19"',
    'id="#$#InChiKey:RYYVLZVUVIJVGH-UHFFFAOYSA-N$CAS:58-08-2" neutral_formula="C8H10N4O2"',
    'neutral_formula="HCN"',
)
LOCATORS = ["TransitionLocator", "PrecursorResultLocator"]


def unnamed(texts=TEXTS):
    """The rows that SkyDIA_Chromatograms_5 has for such molecules."""
    table = cut_short(targets=len(texts), runs=2, points=40)
    number = table.PeptideModifiedSequence.factorize()[0]
    levels = [
        (f'"{text}"' if "/" in text else text) + (f"?index={n}" if n else "")
        for n, text in ((texts[:at].count(text), text) for at, text in enumerate(texts))
    ]
    stem = "/Drugs/" + pd.Series(np.array(levels)[number]) + "/light[M+H]/"
    ion = "Ion " + table.ProductMz.round(2).astype(str)
    return table.assign(
        ProteinName="Drugs",
        PeptideModifiedSequence="",
        ModifiedSequence="",
        MoleculeName="",
        Peptide=np.array(texts)[number],
        PrecursorCharge=1,
        PrecursorAdduct="[M+H]",
        FragmentIon=ion,
        TransitionLocator="Transition:" + stem + ion,
        PrecursorResultLocator="PrecursorResult:" + stem + table.ReplicateName,
    )


def with_peptides(molecules):
    peptides = report(targets=30, decoys=30, runs=2, points=40)
    bare = peptides.PeptideModifiedSequence.str.replace(r"\[.*?\]", "", regex=True)
    peptides = peptides.assign(Peptide=bare, MoleculeName="pep_" + bare, PrecursorAdduct="[M+2H]")
    return pd.concat([peptides, molecules], ignore_index=True)


def as_document(table, attributes, folder):
    """Each molecule's name, which tells them apart in writing, gives way to its attributes."""
    number = table.PrecursorMz.factorize()[0]
    named = table.drop(columns="ModifiedSequence").assign(MoleculeName=[f"M{n}" for n in number])
    path = save_document(named, folder / "a.sky", version=14)
    path.with_suffix(".skyd").write_bytes(
        re.sub(rb"M(\d)(?=(M\d)*\x24\0\0\0)", rb"#\1", path.with_suffix(".skyd").read_bytes())
    )
    text = re.sub(r'custom_ion_name="M(\d)"', lambda m: attributes[int(m[1])], path.read_text())
    path.write_text(text)
    return path


def source_of(form, folder):
    table = unnamed()
    if form == "document":
        return as_document(table, IN_DOCUMENT, folder)
    return {
        "report": table,
        "in molecule mode": table.rename(columns={"Peptide": "Molecule"}),
        "without locators": table.drop(columns=LOCATORS),
        "released report": table.drop(columns="Peptide"),
    }[form]


@pytest.mark.parametrize(
    "form", ["report", "in molecule mode", "without locators", "released report", "document"]
)
def test_it_goes_by_the_text_that_skyline_shows(form, tmp_path):
    results = curate(source_of(form, tmp_path), tmp_path)
    assert set(results.peaks.PeptideModifiedSequence) == set(TEXTS)
    assert results.peaks.Area.notna().all()
    assert set(results.table("skyline/boundaries_molecules.tsv").MoleculeName) == set(TEXTS)


@pytest.mark.parametrize("command", ["run", "score", "normalize", "decoys"])
@pytest.mark.parametrize("lacking", [[], ["Peptide", *LOCATORS]], ids=["text", "no text"])
def test_it_stops_no_command(command, lacking, tmp_path):
    results = analyse(command, with_peptides(unnamed()).drop(columns=lacking), tmp_path)
    if command == "decoys":
        assert results.record["skipped"]["transitions of small molecules: decoys need a sequence"]
    else:
        assert results.peaks.query("ProteinName == 'Drugs'").PeptideModifiedSequence.nunique() == 4


def test_decoys_need_no_column_of_molecules(tmp_path):
    table = with_peptides(unnamed()).query("not IsDecoy").loc[:, :"LibraryIntensity"]
    assert analyse("decoys", table, tmp_path).record["counts"]["decoy_peptides"] == 30


def test_the_released_area_report_names_it_in_its_locator(tmp_path):
    table = unnamed().drop_duplicates("PrecursorResultLocator")
    path = table.PrecursorResultLocator.str.extract(r":(.*)/")[0]
    table = table.filter(regex="Sequence|Name$|^Precursor|^Area").rename(
        columns={"Area": "TotalAreaFragment"}
    )
    results = analyse("normalize", table.assign(PrecursorLocator="Precursor:" + path), tmp_path)
    assert set(results.peaks.PeptideModifiedSequence) == set(TEXTS)


def without_a_name_for_skyline(form, folder):
    """Skyline's boundary import would move every molecule that has the same text."""
    if form == "no text":
        return unnamed(TEXTS[:2]).drop(columns=["Peptide", *LOCATORS])
    isomers = unnamed(TEXTS[1:2] * 2)
    return isomers if form == "isomers" else as_document(isomers, IN_DOCUMENT[1:2] * 2, folder)


@pytest.mark.parametrize("form", ["no text", "isomers", "isomers in a document"])
def test_those_that_skyline_cannot_tell_apart_are_analysed_apart(form, tmp_path):
    expected = curate(unnamed(TEXTS[:2]), tmp_path / "named").peaks
    peaks = curate(without_a_name_for_skyline(form, tmp_path), tmp_path).peaks
    assert peaks.PeptideModifiedSequence.nunique() == 2
    assert sorted(peaks.Area) == pytest.approx(sorted(expected.Area))


@pytest.mark.parametrize("form", ["no text", "isomers", "isomers in a document"])
def test_those_that_skyline_cannot_tell_apart_get_no_boundaries(form, tmp_path):
    results = curate(without_a_name_for_skyline(form, tmp_path), tmp_path)
    assert not list(results.folder.rglob("boundaries*molecules*"))
    assert [n for why, n in results.record["skipped"].items() if "molecule" in why] == [4]


def test_a_peptide_that_has_lost_its_sequence_is_no_molecule(tmp_path):
    table = report().drop(columns="ModifiedSequence")
    table.loc[5, "PeptideModifiedSequence"] = ""
    with pytest.raises(InputError, match="row 7, column PeptideModifiedSequence: is empty"):
        curate(table, tmp_path)


def test_peptide_alone_is_still_a_sequence(tmp_path):
    table = report().drop(columns="ModifiedSequence")
    results = curate(table.rename(columns={"PeptideModifiedSequence": "Peptide"}), tmp_path)
    assert len(results.table("skyline/boundaries.tsv")) > 0
    assert not list(results.folder.rglob("boundaries*molecules*"))
