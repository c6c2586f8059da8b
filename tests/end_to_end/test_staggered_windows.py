"""Demultiplexing, against hand calculation, planted ions and msconvert."""

import numpy as np
import pytest
from dia_studies import mzxml
from written_runs import peaks_of

from dia_plugins.data.scans import MS1, Scan, Window
from dia_plugins.parafac.settings import DeconvolutionSettings
from skyline_tool.store.runs import store_run
from skyline_tool.store.unfinished_library import unfinished_library


def ladder(count, width, step, start=500.0):
    return [Window(start + step * n, start + step * n + width) for n in range(count)]


def acquire(windows, ions, turns=2, cycles=6):
    """`ions(time_s)` gives rows of precursor m/z, fragment m/z and intensity. A turn takes 2 s."""
    for turn in range(turns * cycles):
        yield Scan(2.0 * turn, None, np.array([505.0]), np.array([turn + 1.0]))
        for slot, window in enumerate(windows[turn % turns :: turns], 1):
            time_s = 2.0 * turn + 0.05 * slot
            yield Scan(time_s, window, *fragments(np.array(ions(time_s), float), window))


def fragments(ions, window):
    _, mz, intensity = ions[(ions[:, 0] > window[0]) & (ions[:, 0] < window[1])].T
    mz, own = np.unique(mz, return_inverse=True)
    return mz, np.bincount(own, intensity, len(mz))


def stored(folder, scans, demultiplex=True):
    (folder / "run.mzXML").write_text(mzxml(scans))
    return store_run(folder / "run.mzXML", folder / f"store-{demultiplex}", demultiplex)


def one_ion(_):
    return [(510, 300, 1)]


def test_each_fragment_goes_to_the_sub_window_of_its_precursor(tmp_path):
    ions = [(502, 200, 50), (510, 300, 70), (514, 400, 20), (518, 400, 60), (526, 600, 9)]
    run = stored(tmp_path, acquire(ladder(6, 8, 4), lambda _: ions))
    assert list(run.windows) == ladder(7, 4, 4)
    assert [len(run.times_s(n)) for n in range(MS1, 7)] == [12, 6, 12, 12, 12, 12, 12, 6]
    expected = [{200: 50}, {}, {300: 70}, {400: 20}, {400: 60}, {}, {600: 9}]
    for scan in (2, 3):
        assert [peaks_of(run, n, scan) for n in range(7)] == [
            pytest.approx(e, 1e-3) for e in expected
        ]
    assert peaks_of(run, MS1, 4) == {505: 5}
    assert "6 staggered windows were demultiplexed into 7" in run.notes[0]


@pytest.mark.parametrize(("turns", "most_misplaced"), [(2, 0.03), (3, 0.08)])
def test_planted_peaks_that_share_fragments_are_recovered(tmp_path, turns, most_misplaced):
    rng, count = np.random.default_rng(0), 400
    precursor = rng.uniform(500, 500 + 4 * (9 + turns), count)
    fragment, apex_s = 200.0 + rng.integers(0, 60, count), rng.uniform(0, 70, count)
    height = rng.lognormal(5, 1, count)

    def ions(time_s):  # 12 s wide at half height
        level = height * 0.5 ** (((time_s - apex_s) / 6) ** 2)
        return np.column_stack((precursor, fragment, level))

    scans = list(acquire(ladder(10, 4 * turns, 4), ions, turns, 36 // turns))
    run, error, total = stored(tmp_path, scans), 0, 0
    for number, window in enumerate(run.windows):
        for scan, time_s in enumerate(run.times_s(number)):
            found = peaks_of(run, number, scan)
            planted = dict(zip(*fragments(ions(time_s), window), strict=True))
            error += sum(abs(found.get(mz, 0) - planted.get(mz, 0)) for mz in found | planted)
            total += sum(found.values())
    assert total == pytest.approx(sum(one.intensity.sum() for one in scans if one.window))
    assert error / 2 / total < most_misplaced


@pytest.mark.parametrize(
    ("windows", "expected"),
    [
        (ladder(4, 21, 10), [(500, 510), (510, 521), (520, 531), (530, 541), (541, 551)]),
        (
            [(500, 504), (500, 510), (504, 520), (510, 520)],
            [(500, 504), (504, 510), (510, 520)],
        ),
        (
            [(400, 500), *ladder(3, 8, 4), (516, 600)],
            [(400, 500), *ladder(4, 4, 4), (516, 600)],
        ),
    ],
    ids=["margins", "variable, with short ends", "between plain windows"],
)
def test_the_sub_windows_of_other_schemes(tmp_path, windows, expected):
    run = stored(tmp_path, acquire(windows, lambda _: [(506, 300, 8), (507, 350, 2)]))
    assert list(run.windows) == expected
    for number, (low_mz, high_mz) in enumerate(expected):
        assert peaks_of(run, number, 3) == ({300: 8, 350: 2} if low_mz < 506 < high_mz else {})


@pytest.mark.parametrize(
    ("windows", "turns", "demultiplex"),
    [
        (ladder(6, 26, 25), 2, True),
        (ladder(6, 3, 2), 2, True),
        (ladder(6, 4, 4), 2, True),
        (ladder(6, 8, 4), 1, True),
        (ladder(6, 8, 4), 2, False),
    ],
    ids=["SWATH", "narrow with margins", "no overlap", "in one turn", "turned off"],
)
def test_other_windows_are_left_alone(tmp_path, windows, turns, demultiplex):
    run = stored(tmp_path, acquire(windows, one_ion, turns), demultiplex)
    assert list(run.windows) == windows and not run.notes


def test_a_run_stored_with_the_other_setting_is_not_resumed(tmp_path):
    (tmp_path / "run.mzML").touch()
    folders = set()
    for demultiplex in (True, False):
        settings = DeconvolutionSettings(demultiplex=demultiplex)
        with unfinished_library(tmp_path, [tmp_path / "run.mzML"], settings) as unfinished:
            folders |= {*unfinished.runs, unfinished.slices}
    assert len(folders) == 4


@pytest.mark.slow
def test_a_real_run_agrees_with_msconvert(data, tmp_path):
    ours = store_run(data / "runs/orbitrap_hela.mzML.gz", tmp_path / "ours")
    theirs = store_run(data / "spectra/formats/staggered_demultiplexed.mzML.gz", tmp_path / "other")
    assert np.array(ours.windows) == pytest.approx(np.array(theirs.windows), abs=0.011)
    assert len(ours.windows) == 53 and not any("demultiplexed" in one for one in theirs.notes)
    cosines, shared, total = [], 0, 0
    for window in range(53):
        assert ours.times_s(window) == pytest.approx(theirs.times_s(window))
        for scan in range(len(ours.times_s(window))):
            own, other = peaks_of(ours, window, scan), peaks_of(theirs, window, scan)
            a, b = np.array([(own.get(mz, 0), other.get(mz, 0)) for mz in own | other]).T
            cosines.append(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1))
            shared, total = shared + np.minimum(a, b).sum(), total + b.sum()
    assert np.median(cosines) > 0.95 and shared / total > 0.85
