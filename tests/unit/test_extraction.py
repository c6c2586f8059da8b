"""The parts of a search, against hand calculation and pyteomics."""

from itertools import combinations

import numpy as np
import pytest
from pyteomics import mass, parser

from dia_plugins.calibration.mass_error import MassError
from dia_plugins.chemistry.digest_settings import DigestSettings
from dia_plugins.chemistry.ladders import Ladders, Peptide
from dia_plugins.data.scans import Scan, Scans
from dia_plugins.data.tables import table_of
from dia_plugins.scoring.shared_fragments import has_lost_centroids
from dia_plugins.scoring.spectral_features import APEX
from dia_plugins.search import consensus
from dia_plugins.search.apexes import find_apexes
from dia_plugins.search.calibration import rt_calibration
from dia_plugins.search.centroids import Centroids, Grids, extract, find_tallest
from dia_plugins.search.digest import Digest
from dia_plugins.search.hits import HIT
from dia_plugins.search.library import ION, Library
from dia_plugins.search.matching import Assays, ScanRanges
from dia_plugins.search.sources import decoys_of
from dia_plugins.search.window import ScanIndex
from dia_plugins.spectra.centroids import Chance
from skyline_tool.formats.libraries.transitions import sequences_of

ISOTOPE = 1.003355
BELL = np.exp2(-(((np.arange(21) - 10) / 2) ** 2))  # four scans wide at half height
RARE = Chance(np.full(2_000_000, 1e-5, np.float32), 5.0)


def library_of(*sequences, retention=None, ordinals=range(3, 9)):
    """Doubly charged, with y ions whose intensity falls with their length."""
    peptides = Ladders.of([Peptide(s, (0.0,) * len(s)) for s in sequences], [2] * len(sequences))
    rows = [
        (mass.fast_mass(one[-n:], "y", 1), 1 / n, 0, ord("y"), n, 1)
        for one in sequences
        for n in ordinals
    ]
    owner = np.arange(len(sequences)).repeat(len(ordinals))
    retention = np.full(len(sequences), np.nan) if retention is None else retention
    return Library.of(peptides, peptides.precursor_mz, retention, owner, np.array(rows, ION))


def centroids_of(traces, error=None):
    """From {m/z: intensity in each scan}, with a scan every second."""
    mz, values = np.array(sorted(traces)), np.array([traces[one] for one in sorted(traces)])
    scans = [Scan(float(t), None, mz[own > 0], own[own > 0]) for t, own in enumerate(values.T)]
    return Centroids.of(Scans.of(scans), error or MassError(10.0), RARE, 100, True)


def apexes_of(library, traces):
    fragments, count = centroids_of(traces), len(library)
    ms1 = Centroids(np.zeros(0), fragments.peaks[:0], fragments.first[:1], 1.0)
    window = ScanIndex(fragments, ms1, np.zeros(21, int), 4.0, np.zeros(21), np.inf)
    scan_ranges = ScanRanges(np.arange(count), np.zeros(count, int), np.full(count, 21))
    found = find_apexes(window, Assays.of(library, np.zeros(count)), scan_ranges)
    return found.view(APEX)[:, 0, 0]


def test_the_digest_is_that_of_pyteomics():
    rng = np.random.default_rng(0)
    letters = list("ACDEFGHKKMMNPPQRRSTVWYL")
    proteins = {f"p{n}": "M" + "".join(rng.choice(letters, 120)) for n in range(30)}
    digest = Digest.of(proteins, DigestSettings(missed_cleavages=2))
    expected, holders = {}, {}
    for name, sequence in proteins.items():
        cut = list(parser.icleave(sequence, "[KR](?!P)", 2, regex=True))
        for peptide in [one for _, one in cut] + [one[1:] for at, one in cut if at == 0]:
            if 7 <= len(peptide) <= 35:
                holders.setdefault(peptide, set()).add(name)
    for peptide in holders:
        sites = [at for at, letter in enumerate(peptide) if letter == "M"]
        for chosen in (own for count in range(3) for own in combinations(sites, count)):
            text = "".join(r + "[+15.994915]" * (at in chosen) for at, r in enumerate(peptide))
            gained = 15.994915 * len(chosen) + 57.021464 * peptide.count("C")
            expected[text.replace("C", "C[+57.021464]")] = mass.fast_mass(peptide) + gained
    forms = digest.forms
    found = dict(zip(sequences_of(digest.sequences.targets(forms)), forms["mass_da"], strict=True))
    assert len(forms) == len(expected) > 1000
    assert found == pytest.approx(expected, abs=1e-5)
    assert (np.diff(forms["mass_da"]) >= 0).all()


def test_the_digest_knows_ends_twins_and_letters_without_mass():
    proteins = {"a": "MSTEADLYKQGGIGGSRAAXAAAAK", "b": "WWWRQGGLGGSRAGAGAGAK"}
    ends = {"[": (42.0,), "^Q": (-17.0,)}
    settings = DigestSettings(missed_cleavages=0, variable_modifications=ends)
    digest = Digest.of(proteins, settings)
    every = np.arange(len(digest.forms))
    targets = sequences_of(digest.sequences.targets(digest.forms))
    decoys = sequences_of(digest.sequences.ladders(digest.forms, every >= 0, every * 0 + 2))
    found = zip(decoys, digest.proteins_of(every), digest.forms["has_decoy"], strict=True)
    assert dict(zip(targets, found, strict=True)) == {
        "MSTEADLYK": ("MYLDAETSK", ("a",), True),
        "M[+42.0]STEADLYK": ("M[+42.0]YLDAETSK", ("a",), True),
        "STEADLYK": ("SYLDAETK", ("a",), True),
        "S[+42.0]TEADLYK": ("S[+42.0]YLDAETK", ("a",), True),
        "QGGIGGSR": ("QSGGIGGR", ("a", "b"), True),
        "Q[-17.0]GGIGGSR": ("Q[-17.0]SGGIGGR", ("a", "b"), True),
        "AGAGAGAK": ("AAGAGAGK", ("b",), True),
    }
    assert digest.unknown == 1
    assert not Digest.of({"a": "AGSTSGK"}, settings).forms["has_decoy"].any()


def test_a_decoy_has_the_ions_of_its_own_sequence_and_the_time_of_another_target():
    targets = "ACDEFGHLMK", "SAGTVVTGAK", "TWYDEFGHQR", "TQHGFEDYWR"
    library = library_of(*targets, retention=np.arange(4.0))
    decoys = decoys_of(library, np.arange(4), seed=1)
    made = sequences_of(decoys.peptides)
    assert made[0] == "AMLHGFEDCK"
    assert not set(made) & set(targets)  # although one is a palindrome, and two mirror each other
    assert list(map(sorted, made)) == list(map(sorted, targets))
    assert decoys.ions["mz"] == pytest.approx(library_of(*made).ions["mz"], abs=1e-6)
    assert (decoys.precursor_mz == library.precursor_mz).all()
    assert sorted(decoys.retention) == [0, 1, 2, 3]
    assert (decoys.retention != library.retention).all()


def test_a_trace_is_the_tallest_centroid_within_the_corrected_tolerance():
    off = MassError(10.0, coefficients=np.array([20.0]))
    near, nearer, far = (500 * (1 + 20e-6) * (1 + 1e-6 * ppm) for ppm in (-8, 2, 12))
    centroids = centroids_of({near: [9, 0, 0], nearer: [4, 6, 0], far: [99, 99, 99]}, off)
    grid = Grids(np.zeros(1), np.full(1, 0.5), np.full(1, 5))
    intensity, error_ppm = extract(centroids, np.array([500.0]), grid, 5)
    assert intensity[0].tolist() == [9, 7.5, 6, 3, 0]
    assert error_ppm[0] == pytest.approx([-8, (-8 * 9 + 2 * 6) / 15, 2, 2, 0], abs=0.1)


@pytest.mark.parametrize("peaks", [3, 4000])
def test_the_index_finds_what_a_plain_search_of_each_scan_does(peaks):
    """With many peaks for its range of m/z, the index is also cut by time."""
    rng, error = (
        np.random.default_rng(0),
        MassError(
            200.0, coefficients=np.array([5.0, 30, -20]), ranges=np.array([[20.0, 50], [0, 40]])
        ),
    )
    scans = Scans.of(
        [
            Scan(float(t), None, np.sort(rng.uniform(10, 60, count)), rng.uniform(1, 99, count))
            for t, count in enumerate(rng.integers(0, peaks, 50))
        ]
    )
    index = Centroids.of(scans, error, RARE, 100, True)
    assert (index.first.shape[1] > 1) == (peaks > 3)
    mz = error.corrected(scans.mz, scans.times_s[scans.scan])
    for wanted, first in zip(rng.choice(mz, 60), rng.integers(-5, 50, 60), strict=True):
        find_tallest(index, wanted, first, found := np.empty(20, np.int32))
        is_near = abs(mz.astype(np.float32) - wanted) <= 200e-6 * wanted
        expected = [
            scans.intensity[is_near & (scans.scan == first + n)].max(initial=0) for n in range(20)
        ]
        assert np.where(found < 0, 0, index.peaks["intensity"][found]) == pytest.approx(expected)


def test_the_published_scores_that_need_the_spectra():
    library = library_of("ACDEFGHLMK")
    mz, other = library.ions["mz"], np.roll(BELL, 3)
    traces = {one: 100 * BELL / n for n, one in enumerate(mz, 1)}
    traces |= {mz[1] - ISOTOPE: 7 * BELL, mz[4] - ISOTOPE: 7 * other}
    traces |= {one + ISOTOPE: 3 * BELL for one in mz[:3]} | {library.precursor_mz[0]: other}
    (found,) = apexes_of(library, traces)
    apex = round(60 * found["apex_min"])
    window = slice(apex - 8, apex + 9)  # 2.2 peak widths
    profile = np.convolve(BELL[window], [0.25, 0.5, 0.25], "same")
    same, shifted = (np.corrcoef(profile, one[window])[0, 1] for one in (BELL, other))
    assert abs(apex - 10) <= 1
    assert found["shadows"] == pytest.approx([0, same, 0, 0, shifted, 0], abs=1e-4)
    assert found["shadow"] == pytest.approx(same + shifted, abs=1e-4)
    assert found["fragment_isotopes"] == pytest.approx(3 * same, abs=1e-4)
    assert found["unfragmented"] == pytest.approx(shifted, abs=1e-4)


def test_a_relative_loses_the_centroids_of_a_better_precursor_and_a_neighbour_keeps_its_own():
    """The second shares y3 to y7 with the first, and the third only y3."""
    library = library_of("ACDEFGHLMK", "ACWEFGHLMK", "SSTTYYNLMK")
    mz = library.ions["mz"].reshape(3, 6)
    traces = (
        {mz[1, 5]: 5 * (BELL == 1)}
        | dict.fromkeys(mz[2], 5 * BELL)
        | dict.fromkeys(mz[0], 100 * BELL)
    )
    found = apexes_of(library, traces)
    assert has_lost_centroids(found).tolist() == [False, True, False]
    assert found["shared_coelution"] == pytest.approx([0, 5, 1], abs=0.02)
    assert found["own_coelution"] == pytest.approx([6, 0.55, 5], abs=0.05)


def hits(*rows):
    number, time_s, match = np.transpose(rows)
    return table_of(HIT, len(rows), number=number, time_s=time_s, score=match)


def test_runs_that_agree_outweigh_one_better_sighting():
    found = np.zeros(0, consensus.CONSENSUS)
    for run in ([(4, 100, 10), (4, 300, 12), (6, 100, 3)], [(4, 102, 10)], [(6, 500, 4)]):
        found = consensus.with_run(found, hits(*run), same_time_s=5)
    best = consensus.best_times(found)
    assert best[["number", "time_s", "score"]].tolist() == [(4, 101, 10), (6, 500, 4)]


def test_the_shortlist_cuts_targets_and_decoys_at_one_match():
    match = np.random.default_rng(0).normal(size=40_000)
    match[:4000:2] += 10
    kept = consensus.shortlist(hits(*zip(range(40_000), match * 0, match, strict=True)))
    assert (kept["number"] % 2).sum() == 1500
    assert kept["number"].tolist() == np.flatnonzero(match >= kept["score"].min()).tolist()


def test_the_timetable_follows_a_bent_gradient_through_wrong_peaks():
    rng = np.random.default_rng(0)
    times_s = rng.uniform(100, 3000, 1000)
    retention = np.sqrt(times_s) + rng.normal(0, 0.5, 1000)
    retention[:50] = rng.uniform(10, 55, 50)
    found, tried_s = rt_calibration(times_s, retention), np.array([300, 1000, 2900])
    assert np.interp(tried_s, *found[:2]) == pytest.approx(np.sqrt(tried_s), abs=0.3)
    assert found.spread == pytest.approx(0.5, rel=0.15)
    assert rt_calibration(times_s[:5], retention[:5]).spread == np.inf
