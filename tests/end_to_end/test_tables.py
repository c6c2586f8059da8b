"""The tables that users take away: ratios, peptides, proteins, genes and MSstats."""

import numpy as np
import pandas as pd
import pytest
from area_studies import areas, normalize
from msstats_stand_in import data_process
from searches import Written, small
from studies import FLAWLESS, report, run

LIGHT = "IsotopeLabelType == 'light'"
RATIOS = np.array([0.5, 1, 2, 4])  # by run


def labelled(standards=range(6)):
    """Two proteins of three peptides. The light ones follow RATIOS, and runs differ in loss."""
    heavy = areas(6, loads=(1, 0.5, 2, 1), wave=0, noise=0)
    run, peptide = np.divmod(heavy.index, 6)
    light = heavy.assign(TotalArea=heavy.TotalArea * RATIOS[run])
    heavy = heavy[peptide.isin(standards)].assign(IsotopeLabelType="heavy")
    return pd.concat([light, heavy], ignore_index=True)


def matrix(results, name):
    table = results.table(f"tables/wide/{name}.csv")
    return table.query(LIGHT).filter(regex=r"^R\d").to_numpy()


def light_over_heavy(results):
    table = results.table("tables/proteins.csv")
    table = table.pivot(
        index=["ProteinGroup", "ReplicateName"], columns="IsotopeLabelType", values="Quantity"
    )
    return table.light / table.heavy


def test_labels_are_rolled_up_over_the_same_peptides(tmp_path):
    table = labelled(standards=[0, 1, 3, 4, 5])
    table.loc[[3, 4, 10], "TotalArea"] = np.nan
    results = normalize(table, tmp_path)
    assert light_over_heavy(results).to_numpy() == pytest.approx(np.tile(RATIOS, 2))
    assert np.allclose(matrix(results, "protein_ratio_to_standard"), RATIOS)
    for level in ("precursor", "peptide"):
        found = matrix(results, f"{level}_ratio_to_standard") / RATIOS
        assert np.isnan(found).sum() == 4 + 3 and np.nanmax(np.abs(found - 1)) < 1e-6


def test_a_run_that_lost_its_standards_keeps_its_light_quantity(tmp_path):
    table = labelled()
    lost = (table.ReplicateName == "R3") & (table.IsotopeLabelType == "heavy")
    whole, found = normalize(table, tmp_path / "whole"), normalize(table[~lost], tmp_path)
    assert np.allclose(matrix(found, "protein_quantity"), matrix(whole, "protein_quantity"))
    assert np.isnan(matrix(found, "protein_ratio_to_standard")[:, 3]).all()


def test_a_ratio_is_over_the_transitions_that_both_labels_have(tmp_path):
    table = labelled().rename(columns={"TotalArea": "Area"})
    further = table.query(LIGHT).assign(FragmentIon="y7", Area=3e6)
    results = normalize(pd.concat([table.assign(FragmentIon="y5"), further]), tmp_path)
    assert np.allclose(matrix(results, "precursor_ratio_to_standard"), RATIOS)
    assert light_over_heavy(results).to_numpy() == pytest.approx(np.tile(RATIOS, 2))
    levels = 2 ** data_process(results.table("tables/msstats.csv")).to_numpy()
    assert np.allclose(levels / levels[:, [1]], RATIOS)


def test_run_pairs_transitions_too(tmp_path):
    table = report(targets=4, heavy=True, **FLAWLESS)
    first = table.groupby("PeptideModifiedSequence").FragmentIon.transform("first")
    (tmp_path / "s.toml").write_text('[curation]\nsteps = ["boundaries", "suitability"]')
    fewer = table[(table.IsotopeLabelType == "light") | (table.FragmentIon != first)]
    whole, found = (
        run(one, tmp_path / str(len(one)), settings=tmp_path / "s.toml").peaks.query(LIGHT)
        for one in (table, fewer)
    )
    errors = found.RatioToStandard.to_numpy() / whole.RatioToStandard - 1
    assert errors.count() >= 9 and errors.abs().max() < 0.05


def test_the_document_says_which_label_is_the_standard(tmp_path):
    settings = (
        '<peptide_settings><peptide_modifications internal_standard="light"/></peptide_settings>'
    )
    (tmp_path / "study.sky").write_text(
        f"<srm_settings><settings_summary>{settings}</settings_summary></srm_settings>"
    )
    peaks = normalize(labelled(), tmp_path).peaks.dropna(subset="RatioToStandard")
    assert set(peaks.IsotopeLabelType) == {"heavy"}
    assert peaks.RatioToStandard.to_numpy() == pytest.approx(np.tile(1 / RATIOS, 6))


def test_msstats_loses_no_protein_that_lacks_a_standard(tmp_path):
    results = normalize(labelled(standards=[0, 1]), tmp_path)
    main, pairs = (results.table(f"tables/msstats{end}.csv") for end in ("", "_labelled"))
    assert data_process(main).notna().sum(axis=1).tolist() == [4, 4]
    (levels,) = 2 ** data_process(pairs).to_numpy()
    assert levels / levels[1] == pytest.approx(RATIOS) and results.says("msstats_labelled.csv")
    # So 0.4.0 wrote it, and the stand-in must show the loss.
    assert len(data_process(pd.concat([main, pairs.query("IsotopeLabelType == 'H'")]))) == 1


def test_msstats_gets_every_measured_form(tmp_path):
    table = labelled()
    medium = table.query(LIGHT).assign(
        IsotopeLabelType="medium", TotalArea=lambda t: 3 * t.TotalArea
    )
    table = pd.concat([table, medium])
    levels = data_process(normalize(table, tmp_path).table("tables/msstats.csv"))
    assert levels.index.str.endswith(" (medium)").tolist() == [False, True] * 2
    assert np.allclose(levels.iloc[1] - levels.iloc[0], np.log2(3))


def test_msstats_gets_no_value_for_a_rejected_peak(tmp_path):
    table = areas(6, loads=[1] * 4, wave=0, noise=0)
    table["DetectionQValue"] = np.where(table.index == 0, 0.5, 0.001)
    msstats = normalize(table, tmp_path).table("tables/msstats.csv")
    assert msstats.Intensity.isna().sum() == 1 and np.allclose(data_process(msstats).std(axis=1), 0)


def test_molecules_stand_for_themselves_even_with_one_name(tmp_path):
    table = areas(3, wave=0, noise=0).drop(columns="PeptideModifiedSequence")
    names, mz = (np.tile(own, 4) for own in (["Ala", "Leu", "Leu"], [90.05, 132.1, 154.1]))
    table = table.assign(
        ProteinName="Amino Acids", MoleculeName=names, PrecursorMz=mz, PrecursorCharge=1
    )
    results = normalize(table, tmp_path)
    expected = ["Ala", "Leu", "Leu (2)"]
    assert results.table("tables/wide/protein_quantity.csv").ProteinGroup.tolist() == expected
    assert data_process(results.table("tables/msstats.csv")).index.tolist() == expected


def test_a_peptide_joins_its_charges_and_is_listed_though_proteins_share_it(tmp_path):
    table = areas(6, wave=0, noise=0).assign(PrecursorCharge=2)
    shared = table[::6].assign(ProteinName="sp|P1|NAME1")
    results = normalize(pd.concat([table, shared, table.assign(PrecursorCharge=3)]), tmp_path)
    peptides = results.table("tables/peptides.csv").merge(
        table[["PeptideModifiedSequence", "ReplicateName", "TotalArea"]]
    )
    assert np.allclose(peptides.Quantity, 2 * peptides.TotalArea) and len(peptides) == 24
    assert peptides.ProteinGroup.isna().sum() == 4 and peptides.Precursors.eq(2).all()


def test_an_absent_contaminant_takes_no_peptide_of_a_present_protein(tmp_path):
    table = areas(4, wave=0, noise=0).assign(ProteinName="tr|A0|ACTB_FISH")
    peptide = table.index % 4
    contaminant = table[peptide > 0].assign(ProteinName="sp|Cont|ACTB_BOVIN")
    contaminant["TotalArea"] = contaminant.TotalArea.mask(contaminant.index % 4 == 3)
    results = normalize(pd.concat([table[peptide < 3], contaminant]), tmp_path)
    found = results.table("tables/proteins.csv").groupby("ProteinGroup").Precursors.max()
    assert found.to_dict() == {"sp|Cont|ACTB_BOVIN": 0, "tr|A0|ACTB_FISH": 3}


def test_a_study_whose_peptides_count_for_no_protein_has_its_other_tables(tmp_path):
    results = normalize(labelled().assign(ProteinName="Decoys", IsDecoy=False), tmp_path)
    assert results.table("tables/proteins.csv").empty and results.table("tables/msstats.csv").empty
    assert np.allclose(matrix(results, "peptide_ratio_to_standard"), RATIOS)


def test_a_plate_with_other_peptides_keeps_its_protein_and_is_flagged(tmp_path):
    table = areas(3, loads=[1] * 5, wave=0, noise=0)
    table = table[(table.index % 3 == 0) == (table.ReplicateName > "R2")]
    results = normalize(table, tmp_path)
    proteins = results.table("tables/proteins.csv")
    assert np.allclose(proteins.Quantity, table.groupby("ReplicateName").TotalArea.sum())
    assert proteins.Linked.tolist() == [True] * 3 + [False] * 2 and results.says(
        "2 quantities of proteins"
    )


@pytest.mark.parametrize("mishap", ["no file", "empty file"])
def test_a_replicate_that_lacks_a_fraction_is_compared_over_the_others(mishap, tmp_path):
    whole = areas(12, loads=(1, 1, 2), wave=0, noise=0)
    share = np.where(whole.index % 12 < 3, 0.01, 0.3)
    table = pd.concat(
        whole.assign(FileName=whole.ReplicateName + f"_f{n}.raw", TotalArea=whole.TotalArea * own)
        for n, own in enumerate((share, 1 - share), 1)
    ).reset_index(drop=True)
    lacking = table.FileName == "R2_f2.raw"
    table = (
        table[~lacking]
        if mishap == "no file"
        else table.assign(TotalArea=table.TotalArea.mask(lacking))
    )
    found = matrix(normalize(table, tmp_path), "protein_quantity")
    assert np.isnan(found[0, 2]) and np.allclose(found[1:, 2] / found[1:, 0], 2, 1e-3)


def test_genes_come_from_a_report(tmp_path):
    table = areas(6, wave=0, noise=0)
    table = pd.concat([table, table[table.index % 6 < 3].assign(ProteinName="sp|P9|TWIN")])
    results = normalize(table.assign(**{"Protein Gene": table.ProteinName.str[6:]}), tmp_path)
    assert results.table("tables/wide/protein_quantity.csv").Gene.tolist() == [
        "NAME0;TWIN",
        "NAME1",
    ]
    assert "Gene" not in normalize(table, tmp_path / "none").table("tables/proteins.csv")


@pytest.mark.slow
@pytest.mark.parametrize("source", ["library", "fasta"])
def test_genes_come_from_what_is_searched(source, tmp_path):
    written = Written.of(small(), tmp_path)
    library = pd.read_csv(written.library, sep="\t")
    names = library[library.columns.intersection(["ProteinId", "ProteinName"])[0]]
    library.assign(Genes="g" + names.str.replace(";", ";g")).to_csv(
        written.library, sep="\t", index=False
    )
    proteins = written.study.proteins.items()
    written.fasta.write_text(
        "".join(f">{n} Some name GN=g{n} PE=1\n{own}\n" for n, own in proteins)
    )
    found = written.search(tmp_path, **{source: getattr(written, source)}).table(
        "tables/proteins.csv"
    )
    assert len(found) and (found.Gene == "g" + found.ProteinGroup.str.replace(";", ";g")).all()


def test_real_ratios_of_proteins_lie_among_those_of_their_peptides(data, tmp_path):
    results = run(data / "assays/precision.sky.zip", tmp_path)
    peptides = results.table("tables/peptides.csv").groupby(["ProteinGroup", "ReplicateName"])
    ends = peptides.RatioToStandard.agg(["min", "max"]).join(
        light_over_heavy(results).rename("own")
    )
    assert (
        ends.dropna().eval("0.999 * `min` < own < 1.001 * `max`").all() and ends.own.count() > 100
    )


@pytest.mark.parametrize(
    ("name", "proteins", "with_standards"),
    [
        ("assays/amino_acids", 26, 13),
        ("documents/panorama/UW_Cpep", 2, 2),
        ("documents/prm/PRM", 4, 4),
    ],
)
def test_real_assays_reach_the_protein_table_and_msstats(
    name, proteins, with_standards, data, tmp_path
):
    results = run(next(data.glob(f"{name}*.sky.zip")), tmp_path)
    assert results.table("tables/proteins.csv").Precursors.sum() >= results.peaks.Usable.sum() - 1
    assert len(data_process(results.table("tables/msstats.csv"))) == proteins
    pairs = results.table(f"tables/msstats{'_labelled' * (with_standards < proteins)}.csv")
    assert (
        len(data_process(pairs)) == with_standards and pairs.IsotopeLabelType.eq("H").mean() == 0.5
    )


def test_real_plates_keep_their_proteins_and_lack_what_was_not_detected(data, tmp_path):
    results = normalize(sorted((data / "exports/prism").glob("*.csv")), tmp_path)
    proteins = results.table("tables/proteins.csv")
    assert proteins.Quantity.notna().equals(proteins.Precursors > 0)
    assert proteins.query("Gene == 'Rab6a' and Report == 'mini_plate2.csv'").Quantity.count() == 82
    assert proteins.query("Gene == 'Krt78'").Quantity.count() == 1
