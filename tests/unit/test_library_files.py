"""Reading libraries, and writing peak boundaries. Expected masses are pyteomics'."""

import gzip
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from library_stand_in import NO_PEAK, OWN_PICK, SkylineLibrary
from pyteomics import mass

from dia_plugins.chemistry.modifications import mass_on
from dia_plugins.search.entries import LibraryEntry
from skyline_tool.errors import InputError
from skyline_tool.formats.libraries import peptides, precursors, table_files
from skyline_tool.formats.libraries.blib import add_peak_boundaries, modified_sequence, write_blib
from skyline_tool.formats.libraries.reading import read_library
from skyline_tool.ledger import Ledger

CAM, PHOSPHO, HEAVY_K, ACETYL = 57.021464, 79.966331, 8.014199, 42.010565
WATER, PHOSPHATE = (mass.calculate_mass(formula=one) for one in ("H2O", "H3PO4"))
IONS = ("y", 3, 1, 0), ("y", 5, 1, 0), ("b", 4, 1, 0), ("y", 6, 2, 0)
PARQUET = {
    **{"ModifiedPeptide": "Modified.Sequence", "PrecursorCharge": "Precursor.Charge"},
    **{"PrecursorMz": "Precursor.Mz", "Tr_recalibrated": "RT", "UniprotID": "Protein.Ids"},
    **{"ProductMz": "Product.Mz", "LibraryIntensity": "Relative.Intensity", "decoy": "Decoy"},
    **{"FragmentType": "Fragment.Type", "FragmentSeriesNumber": "Fragment.Series.Number"},
    **{"FragmentCharge": "Fragment.Charge", "FragmentLossType": "Fragment.Loss.Type"},
}


def ion_mz(residues, mods, series, ordinal, charge, loss=0):
    places = range(len(residues))[slice(ordinal) if series in "abcM" else slice(-ordinal, None)]
    plain = mass.fast_mass("".join(residues[n] for n in places), series, charge)
    return plain + (sum(mods.get(n, 0) for n in places) - loss) / charge


def rows(residues, written=None, mods=None, charge=2, ions=IONS, **cells):
    """As DIA-NN 1.8 writes them. The first ion is the tallest."""
    mods = mods or {}
    return pd.DataFrame(
        {
            "ModifiedPeptide": residues if written is None else written,
            "PrecursorCharge": charge,
            "PrecursorMz": round(ion_mz(residues, mods, "M", len(residues), charge), 4),
            "Tr_recalibrated": float(len(residues)),
            "UniprotID": "P2;P1",
            "ProductMz": [round(ion_mz(residues, mods, *ion), 4) for ion in ions],
            "LibraryIntensity": 100 / np.arange(1, len(ions) + 1),
            "FragmentType": [ion[0] for ion in ions],
            "FragmentSeriesNumber": [ion[1] for ion in ions],
            "FragmentCharge": [ion[2] for ion in ions],
            "FragmentLossType": "noloss",
            "decoy": 0,
        }
        | cells
    )


def entry(residues, mods=None, charge=2, ions=IONS, error=0.0, noise=(), **fields):
    mods = mods or {}
    mz = np.array([*(ion_mz(residues, mods, *ion) + error for ion in ions), *noise])
    masses = [mods.get(n, 0.0) for n in range(len(residues))]
    precursor = ion_mz(residues, mods, "M", len(residues), charge)
    heights = 100 / np.arange(1, len(mz) + 1)
    made = LibraryEntry(
        residues, masses, charge, precursor, mz, heights, len(residues), 0.01, ["P1"]
    )
    return made._replace(**fields)


@pytest.fixture
def read(tmp_path):
    def read_rows(*tables):
        pd.concat(tables).to_csv(tmp_path / "library.tsv", sep="\t", index=False)
        return *read_library(tmp_path / "library.tsv", ledger := Ledger())[:2], ledger

    return read_rows


@pytest.fixture
def read_entries(tmp_path):
    def read_blib(*entries, then=""):
        write_blib(entries, path := tmp_path / "a #1 100%.blib")
        with closing(sqlite3.connect(path)) as library:
            library.executescript("PRAGMA synchronous = OFF;" + then)
        return *read_library(path, ledger := Ledger())[:2], ledger

    return read_blib


def names(library):
    found = library.peptides
    letters = "".join(chr(65 + n) for n in found.letter)
    return [
        f"{modified_sequence(letters[a : a + n], found.modification_da[a : a + n])}/{charge}"
        for a, n, charge in zip(found.first, found.length, found.charge, strict=True)
    ]


def assert_ions(library, row, residues, mods, expected):
    ions = library.take(np.array([row])).ions
    assert [(chr(i["series"]), i["ordinal"], i["charge"]) for i in ions] == [
        e[:3] for e in expected
    ]
    assert ions["loss_da"] == pytest.approx([ion[3] for ion in expected], abs=1e-4)
    assert ions["mz"] == pytest.approx([ion_mz(residues, mods, *e) for e in expected], abs=1e-5)


def count(ledger, words):
    return sum(n for reason, n in ledger.skipped.items() if words in reason)


def as_openswath(table):
    names = table.FragmentType + table.FragmentSeriesNumber.astype(str)
    table = table.assign(Annotation=names + "^" + table.FragmentCharge.astype(str) + "/0.001")
    table = table.assign(ProteinId="2/P1/P2", UniprotID="NA").filter(regex="^(?!Fragment)")
    others = {"ModifiedPeptide": "FullUniModPeptideName", "Tr_recalibrated": "iRT"}
    return table.rename(columns=others).to_csv(index=False).encode()


@pytest.mark.parametrize(
    "to_bytes",
    [
        lambda table: table.to_csv(sep="\t", index=False).encode(),
        lambda table: gzip.compress(table.to_csv(sep=";", decimal=",").encode("utf-16")),
        lambda table: table.rename(columns=PARQUET).astype({"Product.Mz": "f4"}).to_parquet(),
        lambda table: table.filter(regex="^(?!Fragment)").to_csv().encode(),
        as_openswath,
    ],
)
def test_all_tables_give_the_same_library(tmp_path, to_bytes):
    mods = {0: ACETYL, 2: CAM}
    table = pd.concat(
        [rows("SAMPLEFR"), rows("LGCDEFHAK", "(UniMod:1)LGC(UniMod:4)DEFHAK", mods, 3)]
    )
    (tmp_path / "library").write_bytes(to_bytes(table))
    library, proteins, _ = read_library(tmp_path / "library", ledger := Ledger())
    assert names(library) == ["L[+42.010565]GC[+57.021464]DEFHAK/3", "SAMPLEFR/2"]
    assert proteins == [("P1", "P2")] * 2 and not ledger.skipped
    assert library.retention.tolist() == [9, 8]
    assert library.precursor_mz[1] == pytest.approx(mass.fast_mass("SAMPLEFR", charge=2), abs=1e-6)
    assert library.ions["intensity"][:4] == pytest.approx([1, 1 / 2, 1 / 3, 1 / 4])
    assert_ions(library, 0, "LGCDEFHAK", mods, IONS)


def test_neither_the_order_of_rows_nor_the_parts_matter(read, monkeypatch):
    table = pd.concat(
        [
            *(rows("SAMPLEFR", charge=z) for z in (3, 2)),
            rows("SAMPLEFR", "SAM[+16]PLEFR", {2: 15.994915}),
            rows("SAMPLEFR", UniprotID="P3", Tr_recalibrated=10),
            rows("AAAGDEFK"),
        ]
    )
    library, proteins, ledger = read(table)
    assert names(library) == ["AAAGDEFK/2", "SAMPLEFR/2", "SAMPLEFR/3", "SAM[+15.994915]PLEFR/2"]
    assert proteins[1] == ("P1", "P2", "P3") and library.retention[1] == 9
    assert count(ledger, "repeat a taller") == 4
    monkeypatch.setattr(precursors, "_PART_PRECURSORS", 3)
    monkeypatch.setattr(table_files, "_BATCH_ROWS", 1)
    monkeypatch.setattr("skyline_tool.formats.skyline.blocks.BLOCK_BYTES", 500)
    again, same_proteins, same_ledger = read(table.sample(frac=1, random_state=1))
    assert (names(again), same_proteins, same_ledger) == (names(library), proteins, ledger)
    assert again.ions["mz"] == pytest.approx(library.ions["mz"], abs=1e-9)


def test_every_dropped_precursor_has_a_reason(read):
    library, _, ledger = read(
        rows("SAMPLEFR"),
        rows("SAMPLEFR", decoy=1),
        rows("AAAGDEFK", UniprotID="DECOY_2/P1/P2"),
        rows("AAAGDEFK", ""),
        rows("AAAGDEFK", "AAAXDEFK"),
        rows("AAAGDEFK", "AAAG[+123.4]DEFK", {3: 123.4}),
        rows("AAAGDEFK", PrecursorCharge=-2),
        rows("AANGDEFK", mods={2: 0.984016}),
        rows("LLLGDEFK", ions=IONS[:2]),
        rows("GDEFKVVV", "VVVGDEFK"),
    )
    assert names(library) == ["SAMPLEFR/2"]
    reasons = "decoys", "molecules", "residue is", "rounded", "protons", "their sequence", "under 3"
    assert [count(ledger, words) for words in reasons] == [2, 1, 1, 1, 1, 2, 1]
    assert "Library peptides with an m/z that does not fit: AANGDEFK." in ledger.notes


def test_modifications_that_only_the_mz_shows_are_added(read):
    library, _, ledger = read(
        rows("LGCDEFHAK"),
        rows("LGCDEFHAK", mods={2: CAM}),
        rows("LGCDEFHAK", mods={2: CAM, 8: HEAVY_K}),
    )
    cam = "LGC[+57.021464]DEFHAK"
    assert names(library) == ["LGCDEFHAK/2", f"{cam}/2", f"{cam}[+8.014199]/2"]
    assert_ions(library, 2, "LGCDEFHAK", {2: CAM, 8: HEAVY_K}, IONS)
    assert sum("so it was added" in note for note in ledger.notes) == 2


@pytest.mark.parametrize(
    ("written", "masses"),
    [
        ("_[Acetyl (Protein N-term)]MC[Carbamidomethyl (C)]K_", [ACETYL, CAM, 0]),
        (".(UniMod:1)M(Oxidation)C[+57.0]K[+8]", [ACETYL + 15.994915, CAM, HEAVY_K]),
        ("M[+58.0]C[57.0215]K(Label:13C(6)15N(2))", [ACETYL + 15.994915, CAM, HEAVY_K]),
        ("MCK.[-0.984016]", [0, 0, -0.984016]),
    ],
)
def test_notations(written, masses):
    assert peptides.parse([written], np.array([2])).modification_da == pytest.approx(masses)


@pytest.mark.slow
def test_the_common_modifications_are_those_of_unimod():
    for accession, name, da, _ in peptides._COMMON:
        assert mass_on("K", f"UniMod:{accession}") == pytest.approx(da, abs=1e-6)
        assert mass_on("K", name) == pytest.approx(da, abs=1e-6)


def test_named_fragments_are_checked(read):
    odd = mass.calculate_mass(formula="C2H5NOS")
    good = [*IONS, ("a", 2, 1, 0), ("z", 4, 1, 0), ("y", 7, 2, WATER), ("b", 6, 1, odd)]
    table = rows("SAMPLEFR", ions=[*good, *(("b", n, 1, 0) for n in (2, 3, 5, 7))])
    table["DetectingTransition"] = table.index != 8
    table.loc[0, "FragmentSeriesNumber"] = 5  # counted from the wrong end
    table.loc[7, "FragmentLossType"] = "C2H5NOS"
    table.loc[9, "FragmentType"] = "prec"
    table.loc[10, "ProductMz"] += 0.3
    table.loc[11, "LibraryIntensity"] = 0
    library, _, ledger = read(table)
    assert_ions(library, 0, "SAMPLEFR", {}, good)
    assert list(ledger.skipped.values()) == [1, 1, 1, 1]
    assert any("renamed" in note for note in ledger.notes)


def test_only_the_tallest_ions_are_kept(read):
    ions = [(series, n, 1, 0) for series in "yb" for n in range(2, 16)]
    library, _, ledger = read(rows("ACDEFGHLMNPQSTVK", ions=ions))
    assert_ions(library, 0, "ACDEFGHLMNPQSTVK", {}, ions[:24])
    assert count(ledger, "24 tallest") == 4


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("Product.Mz", "tall", "'tall' is not a number"),
        ("Precursor.Mz", "", "missing"),
        ("Precursor.Charge", "2.5", "not a charge"),
        ("Decoy", "maybe", "neither True nor False"),
    ],
)
def test_a_bad_cell_is_named(read, column, cell, cause):
    table = rows("SAMPLEFR").rename(columns=PARQUET).astype(str)
    table.loc[2, column] = cell
    with pytest.raises(InputError, match=f"row 4, column {column}: .*{cause}.*Correct the cell"):
        read(table)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no header"),
        (b"\0\1\2", "not a table"),
        (b"<?xml version='1.0'?><TraML/>", "XML"),
        (b"PrecursorMz\tProductMz\n1\t2\n", "missing: ModifiedPeptideSequence, PrecursorCharge"),
        (b"Sequence,Charge,PrecursorMz,ProductMz\n", "no rows"),
        (b"Sequence,Charge,PrecursorMz,ProductMz\n,,,\n", "no rows"),
        (b"Sequence,Charge,PrecursorMz,ProductMz\nAK,2,1\n", "row 2: has 3 cells"),
        (b"Sequence,Charge,PrecursorMz,ProductMz\nAK,2,1,1\n", "1 since their m/z does not fit"),
        (b"Sequence,Charge,PrecursorMz,ProductMz\nAX,2,1,1\n", "1 since a residue is unknown"),
        (b"Sequence,Charge,PrecursorMz,ProductMz\nAK,1,218.15,1\n", "1 since they have under 3"),
        (b"SQLite format 3\0" + bytes(200), "damaged"),
    ],
)
def test_other_files_are_refused(tmp_path, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=cause) as caught:
        read_library(tmp_path / "file", Ledger())
    assert "SkyDIA_Chromatograms" not in str(caught.value)


@pytest.mark.parametrize(("error", "near_miss"), [(0.001, 0.1), (0.2, 1.0)])
def test_the_tolerance_suits_the_spectra(read_entries, error, near_miss):
    mods, ions = {4: PHOSPHO}, [*IONS, ("y", 6, 1, PHOSPHATE), ("b", 2, 1, 0)]
    misses = ("y", 2, 1, -near_miss), ("y", 3, 1, PHOSPHATE), ("y", 5, 1, WATER)
    noise = [ion_mz("LGVDSFHAK", mods, *ion) for ion in misses]
    library, proteins, ledger = read_entries(entry("LGVDSFHAK", mods, 2, ions, error, noise))
    assert_ions(library, 0, "LGVDSFHAK", mods, ions)
    assert proteins == [("P1",)] and library.retention[0] == 9
    assert ledger.skipped == {"library peaks: they match no b or y ion": 3}


def test_the_best_of_redundant_spectra_is_taken(read_entries):
    one = entry("SAMPLEFR")
    on_isotope = one._replace(precursor_mz=one.precursor_mz + 0.5, q_value=0.001, time_min=20)
    library, _, ledger = read_entries(one, on_isotope, one)
    assert library.retention.tolist() == [20] and count(ledger, "repeated") == 2
    assert library.precursor_mz[0] == pytest.approx(one.precursor_mz, abs=1e-6)
    assert "taken for a measured one: 1." in "".join(ledger.notes)


def test_a_label_needs_a_y_ion(read_entries):
    b_ions = [("b", n, 1, 0) for n in (2, 3, 4)]
    heavy = [
        entry(one, {7: HEAVY_K}, ions=ions)
        for one, ions in (("AAAGDEFK", b_ions), ("LLLGDEFK", IONS))
    ]
    library, _, ledger = read_entries(*(one._replace(modifications=[0] * 8) for one in heavy))
    assert names(library) == ["LLLGDEFK[+8.014199]/2"] and count(ledger, "no y ion") == 1


def test_a_misplaced_modification_is_not_searched(read):
    ions = [(series, n, 1, 0) for series in "by" for n in (3, 4, 5)]
    wrong = rows("ASLGDESK", "AS(UniMod:21)LGDESK", {6: PHOSPHO}, ions=ions)
    library, _, ledger = read(wrong, rows("SAMPLEFR"))
    assert names(library) == ["SAMPLEFR/2"] and count(ledger, "most of their fragments") == 1


def test_an_old_blib_with_rounded_masses(read_entries):
    old = """UPDATE RefSpectra SET peptideModSeq = 'SAM[+123.5]PLEFR';
        ALTER TABLE RefSpectra DROP retentionTime; ALTER TABLE RefSpectra DROP score;
        DROP TABLE Proteins; DROP TABLE ScoreTypes"""
    library, proteins, _ = read_entries(entry("SAMPLEFR", {2: 123.4567}), then=old)
    assert (names(library), proteins) == (["SAM[+123.4567]PLEFR/2"], [()])
    assert library.retention[0] == 8


def test_irt_is_preferred_and_never_mixed_with_times(read_entries):
    irt = """CREATE TABLE IrtLibrary (PeptideModSeq TEXT, Irt REAL);
        INSERT INTO IrtLibrary VALUES ('LGC[+57.0]DEFHAK', -20), ('SAMPLEFR', 70)"""
    entries = entry("AAAGDEFK"), entry("LGCDEFHAK", {2: CAM}), entry("SAMPLEFR")
    np.testing.assert_equal(read_entries(*entries, then=irt)[0].retention, [np.nan, -20, 70])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ("UPDATE RefSpectraPeaks SET peakMZ = x'0102'", "spectrum 1: its 4 peaks are damaged"),
        ("UPDATE RefSpectraPeaks SET peakMZ = NULL", "spectrum 1: its 4 peaks are damaged"),
        ("DELETE FROM RefSpectraPeaks", "holds no peaks"),
        ("DELETE FROM RefSpectra", "has no spectra"),
        ("DROP TABLE RefSpectra", "no BiblioSpec library"),
        ("UPDATE RefSpectra SET peptideModSeq = NULL", "1 since they are small molecules"),
        ("UPDATE RefSpectra SET precursorAdduct = '[M+2Na]'", "protons"),
    ],
)
def test_an_unusable_blib_is_refused(read_entries, damage, cause):
    with pytest.raises(InputError, match=cause):
        read_entries(entry("SAMPLEFR"), then=damage)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("sgs/MascotSequest", 344),
        ("dosr/Qtrap_DP-PA_cons_P0836", 39),
        ("boundary-import/Phospho_TiO2", 16),
        ("boundary-import/Phospho_TiO2.redundant", 1),
        ("mprophet/MProphet_Gold", 100),  # and 100 decoys, whose m/z is shifted
    ],
)
def test_real_libraries(data, name, size):
    assert len(read_library(data / f"documents/{name}.blib", Ledger()).library) == size


def peaks(*found):
    """Of sequence, charge, run, apex, q-value. Each is a minute wide."""
    columns = ["ModifiedSequence", "PrecursorCharge", "run", "RetentionTime", "QValue"]
    table = pd.DataFrame(found, columns=columns)
    apex = table.RetentionTime
    return table.assign(MinStartTime=apex - 0.5, MaxEndTime=apex + 0.5, Detected=table.QValue < 0.1)


def test_skyline_imports_onto_our_peaks(tmp_path):
    cam, path = "LGC[+57.021464]DEFHAK", tmp_path / "library.blib"
    entries = [entry("SAMPLEFR", charge=z, best_source=1, source_times_min={1: 11}) for z in (2, 3)]
    entries += [entry("LGCDEFHAK", {2: CAM}), entry("AAAGDEFK")]
    write_blib(entries, path, ["a.mzML", "b.mzML", "c.mzML"])
    assert SkylineLibrary(path).peak("a.mzML", cam) == OWN_PICK
    parts = [
        peaks(("SAMPLEFR", 2, 0, 10, 0.001), ("SAMPLEFR", 3, 0, 10.25, 0.002)),
        peaks(("SAMPLEFR", 2, 1, 30, 0.5), ("SAMPLEFR", 3, 1, 11, 0.003)),
        peaks(("SAMPLEFR", 2, 2, 30, 0.009), ("SAMPLEFR", 3, 2, 12, 0.004)),
        peaks(
            (cam, 2, 0, 20, 0.5), (cam, 2, 1, 21, 0.005), (cam, 2, 2, np.nan, 0), ("K", 2, 0, 1, 0)
        ),
        peaks(("AAAGDEFK", 2, 0, 5, 0.5)),
    ]
    add_peak_boundaries(path, iter(parts), ledger := Ledger())
    skyline, runs = SkylineLibrary(path), [r"D:\runs\a.mzML", r"D:\runs\B.raw", "c.d"]
    expected = [(9.5, 10.5, 0.001), (10.5, 11.5, 0.003), (11.5, 12.5, 0.004)]
    assert [skyline.peak(run, "SAMPLEFR") for run in runs] == expected
    assert [skyline.peak(run, cam) for run in runs] == [NO_PEAK, (20.5, 21.5, 0.005), NO_PEAK]
    assert [skyline.peak(run, "AAAGDEFK") for run in runs] == [NO_PEAK] * 3
    assert skyline.peak("ab.raw", cam) == OWN_PICK
    assert count(ledger, "no boundaries") == 1 and ledger.notes[0].endswith("elutes: 1.")
    assert len(read_library(path, Ledger()).library) == 4


def test_runs_that_skyline_confuses_are_named(tmp_path):
    write_blib([entry("SAMPLEFR")], path := tmp_path / "library.blib", ["a.mzML", "a.2.mzML"])
    add_peak_boundaries(path, [peaks(("SAMPLEFR", 2, 0, 10, 0))], ledger := Ledger())
    assert SkylineLibrary(path).peak("a.2.raw", "SAMPLEFR") == (9.5, 10.5, 0)
    assert "Skyline may take a.2.mzML for another run" in ledger.notes[0]
