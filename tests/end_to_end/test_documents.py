"""A saved document gives what its report gives, and a damaged one a clear error."""

import pickle
import re
import shutil
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest
from documents import block, save_document
from studies import curate, cut_short, report

import skyline_tool
from skyline_tool import InputError
from skyline_tool.formats import limits
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.cells import RowError
from skyline_tool.formats.skyline.columns import RUN_COLUMNS, TRANSITION_COLUMNS
from skyline_tool.formats.skyline.document.files import loose_document
from skyline_tool.formats.skyline.document.modifications import Modification, with_full_masses
from skyline_tool.formats.skyline.document.report import DocumentReport
from skyline_tool.formats.skyline.document.traces import Packed, resample, unpack
from skyline_tool.formats.skyline.numbering import Distinct
from skyline_tool.ledger import Ledger
from skyline_tool.store.rows import check_block

LISTS = "Times", "Intensities", "MassErrors"
NAMES = ["TransitionLocator", "PrecursorResultLocator"]


@cache
def small():
    return report(targets=3, decoys=1, runs=2, points=40, heavy=True)


def read(path, *columns):
    def match(_, headers):
        return {n: headers.index(f"Interpolated{n}" if n in LISTS else n) for n in columns}

    return ReportFile(path, match).whole().to_pandas()


def check(path):
    file = ReportFile(path)
    for first, table in file.tables():
        with file.locating(first):
            check_block(table, first, Distinct(TRANSITION_COLUMNS), Distinct(RUN_COLUMNS), Ledger())


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    return save_document(small(), tmp_path_factory.mktemp("saved") / "study.sky")


@pytest.fixture
def document(saved, tmp_path):
    return shutil.copytree(saved.parent, tmp_path / "copy") / saved.name


@pytest.mark.parametrize("version", [2, 3, 4, 6, *range(9, 21)])
def test_every_version_gives_each_transition_its_own_trace(version, tmp_path):
    table, raw = small()[:48], version >= 12 and version != 13
    path = save_document(table, tmp_path / "a.sky", version, compact=version % 2, raw=raw)
    both = table.merge(read(path, *NAMES, *LISTS), on=NAMES, validate="1:1")
    assert len(both) == len(table)
    for name in LISTS if version >= 5 else LISTS[:2]:  # the oldest have no mass errors
        given = np.array([cell.split(",") for cell in both[f"Interpolated{name}"]], float)
        np.testing.assert_allclose(np.stack(both[name]), given, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["Zoë's.sky", "study.sky.zip"])
def test_a_document_gives_the_results_of_its_report(name, tmp_path):
    table = small().assign(LibraryIntensity=small().LibraryIntensity.round())
    table.loc[table.ReplicateName == "run02", "UserSetTotal"] = "TRUE"
    path = save_document(table, tmp_path / name, compact=name.endswith("zip"))
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    ours, exported = curate(path, tmp_path / "a"), curate(table, tmp_path / "b")
    assert ours.same_as(exported) and ours.says("were built by SkyDIA")
    assert not exported.says("were built")
    for file in ("quantitative.csv", "scores.csv", "boundaries.tsv", "undo/boundaries.tsv"):
        pd.testing.assert_frame_equal(*(r.table(f"skyline/{file}") for r in (ours, exported)))
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir() if file.is_file()}


@pytest.mark.parametrize("compact", [False, True])
def test_areas_and_annotations_need_no_cache(compact, tmp_path):
    table = small().assign(Quantitative=small().FragmentIon != small().FragmentIon[0])
    path = save_document(table, tmp_path / "a.sky", compact=compact)
    path.with_suffix(".skyd").unlink()
    both = table.merge(read(path, *NAMES, "Area", "Condition"), on=NAMES)
    assert both.Area_y.astype(float).tolist() == pytest.approx(table.Area.tolist(), rel=1e-6)
    assert both.Condition.equals(both.ReplicateName.map({"run01": "A", "run02": "B"}))
    totals = read(path, NAMES[1], "TotalAreaFragment").set_index(NAMES[1]).TotalAreaFragment
    expected = table[table.Quantitative].groupby(NAMES[1]).Area.sum()
    assert totals.astype(float).to_dict() == pytest.approx(expected.to_dict(), rel=1e-6)
    assert skyline_tool.decoys(path, tmp_path / "out")["counts"]["decoy_peptides"] == 3
    with pytest.raises(InputError, match=r"a\.skyd, which is not beside it"):
        check(path)


def test_locators_follow_skylines_rules(tmp_path):
    runs = {
        "A": ["D:\\a.raw"],
        "B/2": ["D:\\b.raw", "D:\\c.raw"],
        "C": ["p.wiff|s|0", "p.wiff|t|1"],
    }
    first = (
        small()
        .iloc[[0]]
        .assign(
            ProteinName='A/"B"',
            PeptideModifiedSequence="PEC[+57.0]K",
            PrecursorCharge=5,
            FragmentIon="y3",
        )
    )
    table = pd.concat(
        first.assign(ReplicateName=name, FilePath=path, ProductMz=mz)
        for mz in (400.0, 302.0)  # the second is a neutral loss
        for name, paths in runs.items()
        for path in paths
    )
    table.attrs["format"] = "3.7"  # which rounds modifications
    found = read(save_document(table, tmp_path / "a.sky"), *NAMES)
    stem = '/"A/""B"""/PEC[+57.021464]K/light, +5'
    assert set(found.TransitionLocator) == {
        f"Transition:{stem}/y3+{end}" for end in ("", "?index=1")
    }
    levels = (
        "A",
        '"B/2"?filename=b.raw',
        '"B/2"?filename=c.raw',
        "C?filepath=p.wiff|s|0",
        "C?filepath=p.wiff|t|1",
    )
    assert set(found.PrecursorResultLocator) == {f"PrecursorResult:{stem}/{end}" for end in levels}


def test_rounded_masses_are_restored_only_where_there_is_no_doubt():
    known = [("", 42.010565), ("S, T", 79.966331), ("K", 42.04695), ("R", 28.0313)]
    restored = with_full_masses(
        "S[+122.0]T[+80]K[+42.0]R[+28]M[+16]", [Modification(*m) for m in known]
    )
    assert restored == "S[+121.976896]T[+79.966331]K[+42.0]R[+28.0313]M[+16]"


@pytest.mark.parametrize(
    ("infer_zeroes", "expected"),
    [(False, [12, 15, 21, 22.5, 19.5, 16.5, 13.5, 0]), (True, [0, 8, 16, 16, 0, 0, 8, 0])],
)
def test_gaps_are_bridged_or_fall_to_zero(infer_zeroes, expected):
    times, values = np.float32([0.5, 2.5, 6.5]), np.float32([12, 24, 12])
    out, errors = np.zeros((2, 8), np.float32)
    resample(times, values, values[:0], np.arange(8, dtype="f4"), infer_zeroes, out, errors)
    assert out.tolist() == pytest.approx(expected)


def molecules():
    """Two adducts of one molecule, each with a label that changes its fragments' names."""
    table = cut_short(targets=2, runs=2, points=40, heavy=True)
    metal = table.PeptideModifiedSequence.factorize()[0]
    label = np.where(table.IsotopeLabelType == "light", "", "6C13")
    return table.drop(columns=["PeptideModifiedSequence", "ModifiedSequence"]).assign(
        ProteinName="Drugs",
        MoleculeName="1,3-diol (R)",
        PrecursorCharge=1,
        PrecursorAdduct=[f"[M{a}+{('H', 'Na')[b]}]" for a, b in zip(label, metal, strict=True)],
        FragmentIon="Ion " + table.ProductMz.round(2).astype(str),
    )


@pytest.mark.parametrize("form", ["report", "document", "compact"])
def test_small_molecules_are_curated_by_name_and_adduct(form, tmp_path):
    source = table = molecules()
    if form != "report":
        source = save_document(table, tmp_path / "a.sky", compact=form == "compact")
    results = curate(source, tmp_path)
    assert results.record["counts"]["analytes"] == 2
    assert set(results.peaks.PeptideModifiedSequence) == {"1,3-diol (R)"}
    assert "not in every label" not in set(results.transitions.Reason)
    rows = results.table("skyline/boundaries_molecules.tsv")
    assert len(rows) == 8 and set(rows.MoleculeName) == {"1,3-diol (R)"}
    assert set(rows.PrecursorAdduct) == {"[M+H]", "[M6C13+H]", "[M+Na]", "[M6C13+Na]"}
    if form != "report":
        assert "/light[M+Na]/Ion " in (results.folder / "skyline/quantitative.csv").read_text()
        with pytest.raises(InputError, match=r"Decoys need .*peptides"):
            skyline_tool.decoys(source, tmp_path / "decoys")


def test_a_run_that_the_cache_lacks_is_named(document, tmp_path):
    document.write_bytes(document.read_bytes().replace(b"run02.raw", b"late.raw"))
    results = curate(document, tmp_path)
    assert results.says("lacks 1 of its runs (late.raw)")
    assert set(results.peaks.query("FileName == 'late.raw'").PeakStatus) == {"no chromatogram"}


def test_newer_caches_are_read_only_if_they_allow_it(tmp_path):
    file = ReportFile(save_document(small(), tmp_path / "a.sky", 21))
    assert len(file.whole()) == len(small()) and "has version 21" in file.ledger.notes[-1]
    with pytest.raises(InputError, match=r"version 21.*Upgrade SkyDIA"):
        check(save_document(small(), tmp_path / "a.sky", 21, required=21))


@pytest.mark.parametrize(("version", "raw"), [(6, False), (14, True), (18, True)])
def test_a_cut_or_corrupted_cache_never_crashes(version, raw, tmp_path):
    path = save_document(small()[:48], tmp_path / "a.sky", version, raw=raw)
    skyd, rng = path.with_suffix(".skyd"), np.random.default_rng(version)
    whole = np.frombuffer(skyd.read_bytes(), np.uint8)
    for size in (0, 10, 60, *rng.integers(len(whole), size=10), len(whole) - 1):
        skyd.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"a\.sky: its \.skyd file"):
            check(path)
    refused = 0
    for _ in range(60):
        spoiled = whole.copy()
        spoiled[-rng.integers(1, rng.choice([110, 2000, len(whole)]), size=2)] = rng.integers(256)
        skyd.write_bytes(spoiled)
        try:
            check(path)
        except InputError:
            refused += 1
    assert refused > 20


def test_a_block_is_sent_with_only_its_own_rows(tmp_path, monkeypatch):
    def blocks_of(runs):
        path = save_document(report(targets=2, runs=runs, points=40), tmp_path / f"{runs}.sky")
        wanted = {name: name for name in (*NAMES, "Area", "InterpolatedIntensities")}
        with path.open("rb") as file, loose_document(path, file.read) as files:
            return list(DocumentReport(files, path.name, Ledger()).blocks(wanted))

    monkeypatch.setattr("skyline_tool.formats.skyline.document.report._BLOCK_ROWS", 1)
    few, many = blocks_of(2), blocks_of(20)
    assert len(many) == 40
    assert all(pickle.loads(pickle.dumps(one))().equals(one()) for one in many)
    assert len(pickle.dumps(many[0])) < 1.2 * len(pickle.dumps(few[0]))


def test_corrupted_messages_inside_a_sound_block_never_crash():
    rng, refused = np.random.default_rng(0), 0
    whole = np.frombuffer(block(small()[:3], raw=True), np.uint8)
    for _ in range(2000):
        spoiled = whole.copy()
        spoiled[rng.integers(len(whole), size=4)] = rng.integers(256, size=4)
        try:
            found = unpack(Packed(spoiled.tobytes(), len(whole), 40, 3, True, True, (2, -1, 0)))
            assert found.intensities.shape == (3, len(found.times_min))
        except limits.UnusableError:
            refused += 1
    assert 200 < refused < 1900


def test_a_corrupted_document_never_crashes(tmp_path):
    rng = np.random.default_rng(0)
    for name, compact in (("a.sky", False), ("b.sky", True), ("c.sky.zip", False)):
        path = save_document(small()[:12], tmp_path / name, compact=compact)
        whole, refused = np.frombuffer(path.read_bytes(), np.uint8), 0
        for _ in range(80):
            spoiled = whole.copy()
            spoiled[rng.integers(len(whole), size=2)] = rng.integers(48, 123)
            path.write_bytes(spoiled)
            try:
                check(path)
            except (InputError, RowError):
                refused += 1
        assert refused > 20


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[:-300], "line 2: is damaged or cut short"),
        (lambda text: b"", "is not a Skyline document"),
        (lambda text: b"<mzML/>", "is not a Skyline document"),
        (lambda text: b"<srm_settings/>", "has no settings"),
        (lambda text: b'<!DOCTYPE a [<!ENTITY b "c">]><srm_settings/>', "is not a Skyline"),
        (lambda text: b"<srm_settings>" + b"<a>" * 100_000, "Excessive depth"),
        (lambda text: text.replace(b" precursor_mz=", b" mz="), "('precursor_mz' is missing)"),
        (
            lambda text: re.sub(
                rb"<measured_results.*", b"</settings_summary></srm_settings>", text
            ),
            "no rows with results",
        ),
    ],
)
def test_a_damaged_document_is_refused(damage, words, document, tmp_path):
    document.write_bytes(damage(document.read_bytes()))
    with pytest.raises(InputError, match=r"study\.sky.*" + re.escape(words)):
        curate(document, tmp_path)


@pytest.mark.parametrize(
    ("members", "words"),
    [
        (["a.sky"], "holds no .skyd file"),
        (["a.sky", "b.sky"], "archive with 2 Skyline documents"),
        (["report.csv"], "archive with no Skyline documents"),
        (["xl/workbook.xml"], "is an Excel workbook"),
        (["a.sky", "a.skyd"], "more than 500 times its size"),
    ],
)
def test_an_unfit_archive_is_refused(members, words, document, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1 << 20)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in members:
            archive.writestr(name, bytes(8 << 20) if name == "a.skyd" else document.read_bytes())
    with pytest.raises(InputError, match=words):
        check(tmp_path / "a.zip")


@pytest.mark.parametrize(("name", "count"), [("1", 505), ("2", 1036), ("All", 36)])
def test_traces_are_those_that_skyline_exports(name, count, data):
    """For one fragment that a run lacks, that Skyline exported an MS1 trace of the same m/z."""
    folder, keys = data / "documents/chromatogram-export", ["FileName", "PrecursorCharge"]
    wanted = *keys, "PeptideModifiedSequence", "ProductMz", "FragmentIon", *LISTS[:2]
    ours = read(folder / "ChromToExport.sky", *wanted)
    ours = ours[ours.Times.map(len) > 0].replace(r"\.021464| \[M.*", "", regex=True)
    theirs = pd.read_csv(folder / f"ChromToExport{name}.tsv", sep="\t", dtype=str)
    both = theirs.merge(ours, on=[*keys, "PeptideModifiedSequence", "FragmentIon"])
    both = both[abs(both.ProductMz_x.astype(float) - both.ProductMz_y.astype(float)) < 0.002]
    assert len(both) == count
    for column in LISTS[:2]:
        given = np.array(",".join(both[f"{column}_x"]).split(","), float)
        np.testing.assert_allclose(np.concatenate(both[f"{column}_y"].tolist()), given, rtol=1e-6)


def test_traces_give_the_areas_that_skyline_saved(data):
    """Chrom05's peaks are not on the times of its cache."""
    paths = [p for p in data.glob("documents/*/*") if p.suffix in (".sky", ".zip")]
    assert len(paths) == 16
    for path in paths:
        rows = read(path, "MinStartTime", "MaxEndTime", "Area", "Background", *LISTS[:2])
        errors = []
        for start, end, area, background, times, values in rows[rows.Area != ""].to_numpy():
            bounds = slice(
                *(abs(times - float(t)).argmin() + n for n, t in enumerate((start, end)))
            )
            # Where the times are uneven, Skyline takes the peak's first step for all.
            steps = np.diff(times[bounds]), np.diff(times[bounds])[:1]
            totals = [
                (step * (values[bounds][1:] + values[bounds][:-1])).sum() * 30 for step in steps
            ]
            saved = float(area) + float(background)
            errors.append(min(abs(total - saved) for total in totals) / max(saved, 1))
        assert path.stem == "Chrom05" or np.quantile(errors, 0.99) < 1e-3, path


@pytest.mark.parametrize("name", ["DocumentSerializerTest_compact", "SpectrumFilterTest"])
def test_real_molecules_and_spectrum_filters_keep_their_own_areas(name, data, tmp_path):
    path = data / f"documents/panorama/{name}.sky.zip"
    ours = curate(path, tmp_path, steps=["suitability"]).peaks.Area
    saved = read(path, "TotalAreaFragment").TotalAreaFragment.astype(float)
    assert sorted(ours) == pytest.approx(sorted(saved), rel=1e-3)
