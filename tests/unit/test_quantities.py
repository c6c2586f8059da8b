"""Interference removal, protein groups, protein quantities and the library file."""

import sqlite3
import zlib
from contextlib import closing

import numpy as np
import pytest
from studies import curate_traces, peak, traces_of

from dia_plugins.data.identities import Identities
from dia_plugins.data.tables import Findings
from dia_plugins.quantification.precursors import quantify
from dia_plugins.quantification.roll_up import (
    PrecursorQuantities,
    linked_sets,
    max_lfq,
    ratio_profile,
    roll_up,
    top_three,
)
from dia_plugins.scoring.protein_groups import SHARED, group_proteins
from dia_plugins.search.entries import LibraryEntry
from skyline_tool.formats.libraries.blib import write_blib

NAN = np.nan
CLEAN = peak(40, [900, 600, 300])
AREA = 1800 * 2 * np.sqrt(2 * np.pi) * 6  # heights x SD in points x seconds a point


def quantities(intensities, start=13.2, end=14.8, **fields):
    traces = [traces_of(intensities, start, end, **fields)]
    found = curate_traces(traces, steps=["suitability"])
    result = quantify(traces, Findings(found.peaks, found.transitions, {}), found.calibration)
    assert not result.skipped
    return result.quantities["quantity"]


@pytest.mark.parametrize("fragments", [1, 3])
@pytest.mark.parametrize("baseline", [0, 5000])
def test_a_quantity_is_the_area_above_the_baseline(baseline, fragments):
    found = quantities([CLEAN[:fragments] * amount + baseline for amount in (1, 4, 16)])
    share = CLEAN[:fragments].sum() / CLEAN.sum()
    assert found == pytest.approx(share * AREA * np.array([1, 4, 16]), rel=0.005)


def test_a_quantity_keeps_within_its_boundaries():
    # Up to the apex lie half of the peak, and half of the apex's own point.
    found = quantities([CLEAN] * 3, end=np.array([14.8, 14.8, 14.0]))
    assert found[2] == pytest.approx(AREA / 2 + 1800 * 6 / 2, rel=0.01)


def test_boundaries_around_nothing_give_nothing():
    found = quantities([CLEAN + 50] * 2, np.array([13.2, 15.5]), np.array([14.8, 17.0]))
    assert found == pytest.approx([AREA, 0], abs=0.005 * AREA)


def test_a_peak_that_fills_its_chromatogram_is_not_taken_for_the_baseline():
    assert quantities([CLEAN[:, 31:50] + 100], 10.0, 11.8) == pytest.approx([AREA], rel=0.005)


def test_sparse_noise_adds_nothing_on_average():
    rng = np.random.default_rng(0)
    noise = 100.0 * (rng.random((200, 3, 80)) < 0.3)
    assert quantities(CLEAN / 3 + noise).mean() == pytest.approx(AREA / 3, rel=0.04)


def test_the_spikes_of_single_ions_are_not_taken_for_interference():
    counted = 150.0 * np.random.default_rng(0).poisson(CLEAN / 150, (200, 3, 80))
    assert quantities(counted).sum() == pytest.approx(6 * counted.sum(), rel=0.03)


@pytest.mark.parametrize("at", [40, 44])
def test_interference_in_one_fragment_of_one_run_is_cut_away(at):
    spoiled = CLEAN + peak(at, [0, 0, 3000])
    assert quantities([CLEAN, CLEAN, spoiled]) == pytest.approx([AREA] * 3, rel=0.03)


def test_a_fragment_that_strays_between_runs_counts_less():
    stray = np.random.default_rng(0).lognormal(0, 0.4, 24)
    runs = np.array([peak(40, [600, 600, 600, 600 * own]) for own in stray])
    found, summed = quantities(runs), runs.sum((1, 2))
    assert found.std() / found.mean() < 0.4 * summed.std() / summed.mean()


def test_a_faint_peak_of_another_width_keeps_its_area():
    sd = np.array([2, 2, 2, 2, 1.3, 3])[:, None, None]
    shapes = np.exp(-0.5 * ((np.arange(80) - 40) / sd) ** 2) * 2 / sd
    noise = 40 * (-1.0) ** np.arange(80)
    found = quantities(shapes * np.array([900, 600, 300])[:, None] + 100 + noise)
    assert found == pytest.approx([AREA] * 6, rel=0.06)


def test_a_missing_trace_is_no_drop_in_the_amount():
    measured = np.ones((3, 1, 3), bool)
    measured[2, 0, 0] = False
    found = quantities(CLEAN * measured[:, 0, :, None], measured=measured)
    assert found == pytest.approx([AREA] * 3, rel=0.01)


def groups_of(*proteins):
    count = len(proteins)
    identities = Identities(
        residues=("K",) * count,
        peptide=np.arange(count),
        **dict.fromkeys(("charge", "precursor_mz"), np.ones(count)),
        **dict.fromkeys(("is_decoy", "is_shifted", "is_molecule"), np.zeros(count, bool)),
        proteins=tuple(tuple(own.split()) for own in proteins),
        labels=(("light",),) * count,
    )
    return group_proteins(identities)


def test_protein_groups_are_the_fewest_that_explain_the_peptides():
    found = groups_of("A", "A B", "C D", "sp|E tr|F", "G", "A G")
    assert found == ["A", "A", "C;D", "sp|E", "G", SHARED]


def test_swiss_prot_only_breaks_ties():
    assert groups_of("sp|K tr|P", "sp|K tr|P", "tr|P") == ["tr|P"] * 3
    assert groups_of("A sp|B", "A C", "sp|B C") == [SHARED, "A", "sp|B"]


def test_a_large_protein_without_a_peptide_of_its_own_is_no_group():
    assert groups_of("A B", "A B", "A C", "A C", "B", "C") == ["B", "B", "C", "C", "B", "C"]


def test_top_three_by_hand():
    table = np.array([[1, 5, NAN], [2, NAN, NAN], [3, NAN, NAN], [4, 1, NAN]])
    assert top_three(table) == pytest.approx([9, 6, NAN], nan_ok=True)


def test_max_lfq_keeps_ratios_where_precursors_are_missing_or_wrong():
    table = np.outer([100, 10, 5, 2, 1], [1, 2, 4, 8, NAN])
    table[0, 3], table[1, 0] = NAN, 900
    found = max_lfq(table)
    assert found / found[0] == pytest.approx([1, 2, 4, 8, NAN], nan_ok=True)
    assert np.nansum(found) == pytest.approx(np.nansum(table))


def test_a_run_that_shares_no_precursor_keeps_its_own_sum():
    table = np.array([[NAN, 1, 3, NAN], [50, NAN, NAN, NAN]])
    assert max_lfq(table) == pytest.approx([50, 1, 3, NAN], nan_ok=True)
    assert linked_sets(table > 0).tolist() == [1, 0, 0, -1]


def test_a_ratio_does_not_jump_where_an_unlike_peptide_is_missing():
    ratios = np.outer([0.1, 1, 10], [1, 2, 4])
    ratios[:2, 2] = NAN
    assert ratio_profile(ratios) == pytest.approx([1, 2, 4])


def test_a_chain_of_shared_precursors_links_runs():
    found = max_lfq(np.array([[1, 2, NAN], [NAN, 50, 150]]))
    assert found / found[0] == pytest.approx([1, 2, 6])


def censored_protein(runs, precursors=8, seed=0):
    """Planted log amounts, and a table with 20% noise that lacks its faintest third."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(0, 1, runs)
    logs = truth + rng.normal(0, 1, (precursors, 1)) + rng.normal(0, 0.2, (precursors, runs))
    return truth, np.where(logs > np.quantile(logs, 1 / 3), np.exp(logs), NAN)


def test_max_lfq_is_the_least_squares_fit_to_all_pairs_of_few_runs():
    table = censored_protein(50)[1]
    table = table[:, np.isfinite(table).any(0)]
    unit, logs = np.eye(table.shape[1]), np.log(table.T)
    ratios = {(a, b): logs[a] - logs[b] for a in range(len(unit)) for b in range(a)}
    ratios = {pair: np.nanmedian(own) for pair, own in ratios.items() if np.isfinite(own).any()}
    expected = np.linalg.lstsq([unit[a] - unit[b] for a, b in ratios], list(ratios.values()))[0]
    assert np.ptp(np.log(max_lfq(table)) - expected) < 1e-9


def test_max_lfq_of_many_runs_is_as_near_the_truth_as_with_all_pairs():
    truth, table = censored_protein(400)
    fast, exact = np.log(max_lfq(table)), np.log(max_lfq(table, reference_runs=400))
    assert (np.isnan(fast) == np.isnan(exact)).all()
    assert np.nanstd(fast - exact) < 0.02
    assert np.nanstd(fast - truth) < 1.02 * np.nanstd(exact - truth)


def test_max_lfq_of_many_runs_does_not_depend_on_their_order():
    table, order = censored_protein(200)[1], np.random.default_rng(1).permutation(200)
    assert max_lfq(table[:, order]) == pytest.approx(max_lfq(table)[order], nan_ok=True)


def test_a_chain_of_many_runs_stays_linked():
    amounts = np.random.default_rng(0).lognormal(0, 1, 200)
    neighbours = np.eye(199, 200) + np.eye(199, 200, 1)
    found = max_lfq(np.where(neighbours, amounts, NAN), reference_runs=5)
    assert found / found[0] == pytest.approx(amounts / amounts[0])


@pytest.mark.parametrize("count", [3, 300])
def test_a_library_of_one_spectrum_has_plain_sqlite_types(count, tmp_path):
    mz, protein = 200.0 + np.arange(count), "P'); DROP TABLE RefSpectra; --"
    entry = LibraryEntry(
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


def test_a_precursor_counts_for_its_group_only_where_it_is_usable():
    # Two precursors, and a group that the last run lacks
    quantity = np.array([[10, 20, 10], [30, 60, NAN], [7, 7, NAN]])
    is_measured, log_bias = np.arange(9).reshape(3, 3) < 8, np.tile([0.0, 1, 0], (3, 1))
    rows = PrecursorQuantities(np.array([0, 0, 1]), np.full(3, -1), quantity, is_measured, log_bias)
    found = roll_up(rows)
    assert found[["group", "run", "precursors"]].tolist() == [
        *((0, 0, 2), (0, 1, 2), (0, 2, 1)),
        *((1, 0, 1), (1, 1, 1)),
    ]
    assert found["top_three"].tolist() == [40, 80, 10, 7, 7]
    assert found["quantity"] == pytest.approx([130 / 4, 130 / 2, 130 / 4, 7, 7])
    assert found["normalized"] == pytest.approx([30, 30, 30, 7, 3.5])


def with_errors(intensities):
    traces = [traces_of(intensities, 13.2, 14.8)]
    found = curate_traces(traces, steps=["suitability"])
    result = quantify(traces, Findings(found.peaks, found.transitions, {}), found.calibration)
    return result.quantities["quantity"], result.quantities["quantity_error"]


@pytest.mark.parametrize("scale", [0.1, 1])
@pytest.mark.parametrize("fragments", [1, 3])
def test_the_standard_error_is_the_scatter_of_repeated_measurements(fragments, scale):
    rng, clean = np.random.default_rng(0), scale * CLEAN[:fragments]
    noisy = clean + rng.normal(200, 30, (400, fragments, 80))
    quantity, error = with_errors(noisy)
    assert 0.7 < np.median(error) / np.sqrt(np.mean((quantity - 6 * clean.sum()) ** 2)) < 1.6


def test_a_strong_peak_whose_signal_is_nearly_all_cut_away_has_a_large_error():
    quantity, error = with_errors([CLEAN] * 5 + [peak(40, [5, 5, 9000])])
    assert (error / quantity)[5] > 0.5 and (error / quantity)[:5].max() < 0.03


def test_a_protein_ratio_leans_on_its_precise_precursors():
    quantities = np.array([[100, 200], [10, 40], [10, 45.0]])
    variance = np.array([[0.02, 0.02], [0.45, 0.45], [0.45, 0.45]]) ** 2
    plain, weighted = max_lfq(quantities), max_lfq(quantities, log_variance=variance)
    assert plain[1] / plain[0] == pytest.approx(4)
    assert weighted[1] / weighted[0] == pytest.approx(2, rel=0.15)
