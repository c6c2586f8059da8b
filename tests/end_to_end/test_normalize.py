"""`skydia normalize`: reports of every shape in, tables and annotations out."""

import numpy as np
import pandas as pd
import pytest
from area_studies import (
    PRECURSOR,
    areas,
    as_transitions,
    diagnostic,
    normalize,
    pivoted,
    warned,
    wide,
)
from skyline_stand_in import Document, run_batch
from studies import save

from dia_plugins.chemistry.sequences import mass_of
from skyline_tool import InputError
from skyline_tool.commands.steps.normalize_input import note_unknown_masses
from skyline_tool.ledger import Ledger
from skyline_tool.web.report.summary import findings


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    table = areas()
    table["Group"] = np.where(table.ReplicateName < "R2", "a", "b")
    return normalize(table, tmp_path_factory.mktemp("plain"), compare=True, condition="Group")


def test_precursors_and_proteins_become_level(plain):
    assert np.log2(wide(plain, "Area")).std(axis=1).median() > 0.7
    assert np.log2(wide(plain)).std(axis=1).median() < 0.06
    peaks, proteins = plain.peaks, plain.table("tables/proteins.csv")
    assert np.allclose(peaks.NormalizedArea, peaks.Area * peaks.NormalizationFactor, 1e-9)
    spread = (
        np.log2(proteins[["Quantity", "NormalizedQuantity"]]).groupby(proteins.ProteinGroup).std()
    )
    assert len(spread) == 80
    assert spread.NormalizedQuantity.max() < 0.1 < 0.4 < spread.Quantity.min()
    assert not warned(plain)
    assert "strongest bias is retention time" in " ".join(findings(plain.record))


def test_the_tables_of_curves_rebuild_every_factor(plain):
    runs, curves, drifts, ions = (
        diagnostic(plain, name) for name in ("runs", "curves", "drifts", "precursors")
    )
    rows = plain.peaks.query("ReplicateName == 'R1'").drop(columns="PrecursorMz").merge(ions)

    def values(variable):
        return rows[variable.removesuffix("_by_time").title().replace("_", "")]

    bias = runs.Log2Offset[1]
    for name, own in curves.query("ReplicateName == 'R1'").groupby("Variable"):
        bias += np.interp(values(name), own.Value, own.Log2Bias)
    for name, own in drifts.query("ReplicateName == 'R1'").groupby("Variable"):
        least, mean, most = own[["Least", "Mean", "Most"]].iloc[0]
        slope = np.interp(rows.RetentionTime, own.RetentionTime, own.Slope)
        bias += slope * (values(name).clip(least, most) - mean)
    assert np.allclose(2**-bias, rows.NormalizationFactor, 1e-4)


def test_diagnostics_and_the_comparison(plain):
    methods = diagnostic(plain, "methods").set_index("Method")
    assert methods.Chosen.idxmax() == "auto" and len(methods) == 9
    for cv in (methods.MedianCV, methods.MedianCVWithinConditions):
        assert cv["auto"] < cv["lowess-time"] < cv["median"] < cv["none"]
    cvs = diagnostic(plain, "cvs").fillna("").set_index(["Condition", "Stage"]).Median
    for condition, runs in (("", slice(None)), ("a", ["R0", "R1"])):
        for stage, column in (("before", "Area"), ("after", "NormalizedArea")):
            own = wide(plain, column).loc[:, runs]
            expected = (own.std(axis=1) / own.mean(axis=1)).median()
            assert cvs[condition, stage] == pytest.approx(expected, rel=1e-3)
    bias, quartiles = diagnostic(plain, "bias"), diagnostic(plain, "time_quartiles")
    assert bias.After.abs().max() < 0.06 < 1 < bias.Before.abs().max()
    assert quartiles.MedianDeviationBefore.min() < 0.96 < quartiles.MedianDeviationAfter.min()
    assert diagnostic(plain, "ranks").retention_time[0] == 4
    assert diagnostic(plain, "charges").Stage.value_counts().tolist() == [4, 4]
    assert diagnostic(plain, "density").groupby("Method").Density.sum().round().eq(10).all()


@pytest.mark.parametrize(
    "reshape",
    [
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: pd.concat([table, table]),
        lambda table: table.assign(TotalAreaFragment=np.nan).rename(
            columns={"TotalArea": "Total Area MS1"}
        ),
        as_transitions,
        pivoted,
        lambda table: pivoted(as_transitions(table), [*PRECURSOR, "FragmentIon", "Quantitative"]),
    ],
    ids=["shuffled", "repeated", "ms1", "transitions", "pivoted", "both"],
)
def test_every_shape_of_report_gives_the_same(reshape, plain, tmp_path):
    assert wide(normalize(reshape(areas()), tmp_path)).equals(wide(plain))


def test_reports_make_one_study_and_keep_their_runs_apart(plain, tmp_path):
    table = areas()
    first, second = table[table.ReplicateName < "R2"], table[table.ReplicateName >= "R2"]
    second = second.replace({"R2": "R0", "R3": "R1"})
    results = normalize(
        [save(first, tmp_path / "a.csv"), save(second, tmp_path / "b.csv")], tmp_path
    )
    assert results.peaks.NormalizedArea.equals(plain.peaks.NormalizedArea)
    assert results.peaks.Report[:4].tolist() == ["a.csv", "a.csv", "b.csv", "b.csv"]


def test_mz_is_computed():
    assert mass_of("PEPTIDEK") == pytest.approx(927.45493, abs=1e-4)
    assert mass_of("AC[+57]K") == mass_of("AC(UniMod:4)K") == pytest.approx(377.17329, abs=1e-4)


def test_an_unknown_modification_without_mz_is_noted():
    ledger, peptides = Ledger(), ["AK", "AK[my tag]", "AK[+8]", "AR[my tag]"]
    columns = {"peptide": peptides, "PrecursorMz": [np.nan] * 3 + [400], "is_molecule": False}
    note_unknown_masses(pd.DataFrame(columns), ledger)
    assert [note[:35] for note in ledger.notes] == ["1 peptides, such as AK[my tag], hav"]


def test_only_missing_cells_are_missing_afterwards(tmp_path):
    table = areas()
    peptides = table.PeptideModifiedSequence
    table.loc[0, "TotalArea"], table.loc[1, "TotalArea"] = np.nan, 0
    table.loc[peptides == peptides[2], "TotalArea"] = 1000
    after = table.merge(normalize(table, tmp_path).peaks).NormalizedArea
    assert np.flatnonzero(after.isna()).tolist() == [0]
    assert np.flatnonzero(after == 0).tolist() == [1]


def test_pull_downs_beside_controls_get_a_warning_and_keep_raw_values(tmp_path):
    table = areas(loads=(1, 1, 1, 0.05, 0.05, 0.05))
    results = normalize(table, tmp_path)
    assert "R3, R4, R5" in warned(results) and "unchanged fails" in warned(results)
    both = table.merge(results.peaks)
    assert both.Area.eq(both.TotalArea).all() and len(both) == len(table)
    factors = wide(results, "NormalizationFactor")
    assert factors.R4.eq(1).all() and factors.R0.median() == pytest.approx(1, rel=0.1)


def test_a_warning_when_most_proteins_change(tmp_path):
    table = areas()
    step = pd.factorize(table.ProteinName)[0] % 3 - 1
    table["TotalArea"] *= 2.0 ** (1.5 * step * (table.ReplicateName < "R2"))
    assert "% of the proteins clearly differ" in warned(normalize(table, tmp_path))


@pytest.mark.parametrize("columns", [[], ["IsotopeLabelType"]], ids=["named", "by mass"])
def test_labels_and_copies_share_their_factors(columns, plain, tmp_path):
    light = areas().assign(ModifiedSequence=lambda rows: rows.PeptideModifiedSequence)
    heavy = light.assign(IsotopeLabelType="heavy", TotalArea=7e5)
    heavy["ModifiedSequence"] += "[+8]"
    table = pd.concat([light, heavy, light[::240].assign(ProteinName="zz")])
    table = table.drop(columns=["PeptideModifiedSequence", *columns])
    peaks = normalize(table, tmp_path).peaks
    peptide = peaks.PeptideModifiedSequence.str.removesuffix("[+8]")
    factors = peaks.NormalizationFactor.groupby([peptide, peaks.ReplicateName])
    assert len(peaks) == len(table) and factors.nunique().eq(1).all()
    expected = plain.peaks.groupby(["PeptideModifiedSequence", "ReplicateName"]).NormalizationFactor
    assert np.allclose(factors.first(), expected.first(), 0.03)


def test_blanks_and_decoys_shape_nothing(plain, tmp_path):
    table = areas().assign(SampleType="Unknown", IsDecoy=False)
    junk = table[:240].assign(TotalArea=np.linspace(1, 1e9, 240))
    blanks = (
        junk.assign(ReplicateName="Blank_2"),
        junk.assign(ReplicateName="W", SampleType="Solvent"),
    )
    decoys = table[::240].assign(PeptideModifiedSequence="YYYYK", IsDecoy=True, ProteinName="zz")
    results = normalize(pd.concat([table, *blanks, decoys]), tmp_path)
    factors = wide(results, "NormalizationFactor")
    assert factors[["Blank_2", "W"]].dropna().eq(1).all(axis=None) and results.says("Blank_2, W")
    assert np.allclose(factors.filter(like="R")[:-1], wide(plain, "NormalizationFactor"), 0.03)
    assert factors.R1.iloc[-1] < 0.8  # the decoy is corrected like its neighbours


@pytest.mark.parametrize(
    ("column", "good", "bad"),
    [
        ("DetectionQValue", 0.001, 0.2),
        ("SkyDIA_Suitable", True, False),
        ("SkyDIA_Usable", True, False),
        ("CountTruncated", 0, 1),
    ],
)
def test_doubtful_peaks_stay_out_of_the_fit(column, good, bad, tmp_path):
    table = areas(loads=(1, 1), wave=0, noise=0)
    doubtful = (table.ReplicateName == "R1") & (table.index % 3 > 0)
    table[column], table.loc[doubtful, "TotalArea"] = np.where(doubtful, bad, good), 10
    results = normalize(table, tmp_path)
    assert np.allclose(results.peaks.NormalizationFactor, 1)
    assert list(results.record["skipped"].values()) == [160]


def test_a_sum_that_lacks_a_transition_stays_out_of_the_fit(tmp_path):
    table = as_transitions(areas(loads=(1, 1), wave=0, noise=0)).reset_index(drop=True)
    table.loc[table.query("ReplicateName == 'R1' and FragmentIon == 'y4'").index[:160], "Area"] = (
        None
    )
    assert np.allclose(normalize(table, tmp_path).peaks.NormalizationFactor, 1)


def assay():
    """The three peptides of P0 are standards; all the others truly triple in R1."""
    table = areas(12, loads=(1, 2), wave=0, noise=0)
    is_standard = table.ProteinName == "sp|P0|NAME0"
    table.loc[~is_standard & (table.ReplicateName == "R1"), "TotalArea"] *= 3
    return table, is_standard


def fold_changes(results):
    return sorted((wide(results).R1 / wide(results).R0).round(2))


@pytest.mark.parametrize(
    "options",
    [
        {"unchanged_proteins": ["P0"]},
        {"unchanged_pattern": "NAME0$"},
        {"unchanged": "standards"},
        {},
    ],
    ids=str,
)
def test_a_small_assay_is_normalized_to_its_standards(options, tmp_path):
    table, is_standard = assay()
    if not options.keys() - {"unchanged"}:
        table["StandardType"] = np.where(is_standard, "Normalization", "")
    assert fold_changes(normalize(table, tmp_path, compare=True, **options)) == [1] * 3 + [3] * 9


def test_heavy_forms_as_standards(tmp_path):
    heavy = areas(12, loads=(1, 2), wave=0, noise=0).assign(IsotopeLabelType="heavy")
    results = normalize(pd.concat([assay()[0], heavy]), tmp_path, unchanged="heavy")
    assert fold_changes(results) == [1] * 15 + [3] * 9


@pytest.mark.parametrize(
    ("count", "loads", "factors", "note"),
    [
        (12, (1, 4), [2, 0.5], "only their median ratio"),
        (3, (1, 4), [1, 1], "the runs are not scaled"),
        (60, (1,), [1], "needs two runs"),
    ],
)
def test_too_little_data_falls_back_and_says_so(count, loads, factors, note, tmp_path):
    results = normalize(areas(count, loads, wave=0, noise=0), tmp_path, compare=True)
    assert np.allclose(wide(results, "NormalizationFactor"), factors, 1e-3)
    assert results.says(note)


def test_the_least_that_a_report_can_have(tmp_path):
    table = areas(wave=0)[["PeptideModifiedSequence", "ReplicateName", "TotalArea"]]
    for name in ("Peptide", "Molecule Name"):
        own = table.set_axis([name, "File Name", "Area"], axis=1)
        results = normalize(own, tmp_path / name, unchanged="all")
        factors = results.peaks.groupby("ReplicateName").NormalizationFactor.median()
        assert factors.tolist() == pytest.approx([1, 0.5, 2, 1], rel=0.02)
        assert results.says("gives no retention_time, precursor_mz")


def test_the_spike_in_test_by_hand(tmp_path):
    lines = 'spike_pattern = "NAME[123]"'
    options = {"base_run": "R0", "unchanged_proteins": ["NAME0"]}
    table = diagnostic(normalize(assay()[0], tmp_path, lines=lines, **options), "spike_in")
    rates = table.set_index(["Stage", "FoldChange"])[
        ["Sensitivity", "FalsePositiveRate", "RocArea"]
    ]
    assert rates.loc["before", 1.5].tolist() == [1, 1, 1]  # sixfold against twofold
    assert rates.loc["after", 2.5].tolist() == [1, 0, 1]
    assert rates.loc["after", 3.5].tolist() == [0, 0, 1]


def test_annotations_import_and_undo(tmp_path):
    table, path = areas(12), tmp_path / "study.sky"
    table["PrecursorResultLocator"] = [f"PrecursorResult:/p/{n}" for n in [0, *range(47)]]
    table.loc[5, "TotalArea"] = np.nan
    results = normalize(as_transitions(table), tmp_path, document=path)
    disk = {path.resolve(): Document([], 99, {}, dict.fromkeys(table.PrecursorResultLocator), {})}
    after = run_batch(results.folder / "skyline/import.txt", disk)
    sent = {at: x for (at, name), x in after.annotations.items() if name == "SkyDIA_NormalizedArea"}
    expected = table.merge(results.peaks).drop([0, 1, 5])  # two share a locator
    assert sent == dict(zip(expected.PrecursorResultLocator, expected.NormalizedArea, strict=True))
    assert not run_batch(results.folder / "skyline/undo/import.txt", disk).annotations


def with_cell(table, row, column, text):
    table = table.astype({column: object})
    table.loc[row, column] = text
    return table


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.iloc[:, :4], {}, "missing: ReplicateName, TotalArea. .*SkyDIA_Areas"),
        (lambda t: with_cell(t, 3, "TotalArea", "big"), {}, "row 5, column TotalArea: 'big'"),
        (lambda t: with_cell(pivoted(t), 3, "R2 Total Area", "big"), {}, "row 5, .*'big'"),
        (lambda t: with_cell(t, 3, "PeptideModifiedSequence", "AC[+57K"), {}, "row 5, .*brackets"),
        (lambda t: with_cell(t, 3, "ReplicateName", ""), {}, "row 5: the area has no"),
        (lambda t: t.replace("R1", "R0"), {}, "another area in the same run"),
        (lambda t: t.assign(TotalArea=0), {}, "no areas above zero"),
        (lambda t: t[:0], {}, "no rows with results"),
        (None, {"base_run": "R22"}, "no run 'R22'. The nearest is R2"),
        (None, {"unchanged_proteins": ["P0", "P"]}, "no protein 'P'"),
        (None, {"unchanged_pattern": "("}, "not a regular expression"),
        (None, {"unchanged": "standards"}, "has no standards"),
        (None, {"unchanged": "all", "unchanged_pattern": "P0"}, "named too"),
        (None, {"condition": "Dose"}, "no column 'Dose'"),
        (None, {"method": "loess"}, "'loess' is not allowed"),
    ],
)
def test_bad_input_is_explained(change, options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        normalize(change(areas(6)) if change else areas(6), tmp_path, **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("names", "peaks"),
    [
        (["Figure6_DIA_LongForm_Peptide_TAF.csv"], 2731),
        (["skyline_input.csv"], 705),
        (["diaqc/Strap_by_protein_precursor_quality_english.parquet"], 1960),
        (["prism/mini_plate1.csv", "prism/mini_plate2.csv"], 615),
    ],
)
def test_real_exports(names, peaks, data, tmp_path):
    table = normalize([data / "exports" / name for name in names], tmp_path).peaks
    assert len(table) == peaks and table.NormalizedArea.isna().equals(table.Area.isna())


def test_three_species_keep_their_ratios(data, tmp_path):
    table = pd.read_csv(data / "areas/hye124.tsv.gz", sep="\t")
    table = table[pd.factorize(table.ProteinName)[0] % 4 == 0]
    logs = np.log2(wide(normalize(table, tmp_path)).dropna())
    ratios = logs.iloc[:, ::2].mean(axis=1) - logs.iloc[:, 1::2].mean(axis=1)
    names = ratios.index.get_level_values("ProteinName")
    assert ratios[names.str.contains("HUMAN")].median() == pytest.approx(0, abs=0.03)
    assert ratios[names.str.contains("YEAS")].median() == pytest.approx(1, abs=0.08)
