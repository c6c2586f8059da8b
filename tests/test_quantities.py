"""Interference removal, protein groups, protein quantities and the library file."""

import sqlite3
import zlib
from contextlib import closing

import numpy as np
import pytest
from studies import curate_traces, peak, traces_of

from dia_plugins.quantification.fragments import quantify
from dia_plugins.quantification.grouping import group_proteins
from dia_plugins.quantification.proteins import max_lfq, top_three
from skyline_tool.writing.blib import Entry, write_blib

NAN = np.nan


def quantities(intensities):
    traces = [traces_of(intensities, 13.4, 14.6)]
    found = curate_traces(traces, steps=["suitability"])
    flags = np.ones((2, len(found.peaks)), bool)
    return quantify(traces, found.peaks, found.transitions, found.calibration, *flags)


def test_quantities_follow_the_amount():
    found = quantities([peak(40, [900, 600, 300]) * amount for amount in (1, 2, 5)]).precursors
    assert found / found[0] == pytest.approx([1, 2, 5])


def test_a_shoulder_on_one_fragment_is_cut_away():
    clean = peak(40, [900, 600, 300])
    spoiled = clean + peak(44, [0, 0, 3000])
    assert spoiled[:, 34:47].sum() > 2 * clean.sum()
    found = quantities([clean, clean, spoiled]).precursors
    assert found[2] / found[0] == pytest.approx(1, abs=0.15)


def test_every_run_uses_the_three_fragments_that_coelute_best():
    clean = peak(40, [900, 800, 700, 600, 500])
    fragments = quantities([clean, clean + peak(43, [0, 900, 0, 900, 0])]).fragments
    assert fragments["transition"][fragments["selected"]].tolist() == [0, 2, 4] * 2


def test_protein_groups_are_the_fewest_that_explain_the_peptides():
    proteins = [("A",), ("A", "B"), ("C", "D"), ("sp|E", "tr|F"), ("G",), ("A", "G"), ("H", "I")]
    assert group_proteins(proteins, np.array([1, 1, 1, 1, 1, 1, 0])) == [
        ("A",),
        ("A",),  # B explains nothing more
        ("C", "D"),  # cannot be told apart
        ("sp|E",),
        ("G",),
        ("A", "G"),
        ("H", "I"),  # never detected, so left as it was
    ]


def test_top_three_by_hand():
    table = np.array([[1, 5, NAN], [2, NAN, NAN], [3, NAN, NAN], [4, 1, NAN]])
    assert top_three(table) == pytest.approx([9, 6, NAN], nan_ok=True)


def test_max_lfq_keeps_ratios_where_precursors_are_missing_or_wrong():
    table = np.outer([100, 10, 5, 2, 1], [1, 2, 4, 8, NAN])
    table[0, 3], table[1, 0] = NAN, 900
    found = max_lfq(table)
    assert found / found[0] == pytest.approx([1, 2, 4, 8, NAN], nan_ok=True)
    assert np.nansum(found) == pytest.approx(np.nansum(table))


def test_runs_that_share_no_precursor_keep_their_own_scale():
    assert max_lfq(np.array([[1, 3, NAN], [NAN, NAN, 50]])) == pytest.approx([1, 3, 50])


@pytest.mark.parametrize("count", [3, 300])
def test_a_library_of_one_spectrum_has_plain_sqlite_types(count, tmp_path):
    mz, protein = 200.0 + np.arange(count), "P'); DROP TABLE RefSpectra; --"
    entry = Entry(
        residues="PECK",
        modifications=np.array([0, 0, 57.021464, 0]),
        charge=np.int64(2),
        precursor_mz=np.float32(267.5),
        mz=mz,
        intensity=np.ones(count),
        time_min=np.float32(12.5),
        q_value=np.float64(0.001),
        proteins=[protein],
    )
    write_blib([entry], tmp_path / "one.blib")
    with closing(sqlite3.connect(tmp_path / "one.blib")) as library:

        def row(query):
            (only,) = library.execute(f"SELECT {query}").fetchall()
            return only

        columns = "peptideModSeq, precursorCharge, precursorMZ, retentionTime, numPeaks"
        assert row(f"{columns} FROM RefSpectra") == ("PEC[+57.021464]K", 2, 267.5, 12.5, count)
        assert row("position, mass FROM Modifications") == (3, 57.021464)
        assert row("numSpecs FROM LibInfo") + row("accession FROM Proteins") == (1, protein)
        (blob,) = row("peakMZ FROM RefSpectraPeaks")
    assert (np.frombuffer(blob if len(blob) == 8 * count else zlib.decompress(blob)) == mz).all()
