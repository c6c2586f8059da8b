"""Less common acquisitions: the scans that are stored, and what the user is told."""

import gzip
import re
import shutil
import subprocess

import numpy as np
import pytest
from dia_studies import mzxml
from written_runs import array, peaks_of, spectrum, stored, term, written

import skyline_tool
from dia_plugins.data.scans import MS1, Scan
from skyline_tool import InputError
from skyline_tool.formats.spectra import vendor
from skyline_tool.formats.spectra.reading import read_spectra
from skyline_tool.store.runs import store_run

PEAK = {300.0: 5.0}


def cycling(targets, half, count=6, step=0.25, **more):
    """`half` is each scan's offset, or a function of its number."""
    return [
        spectrum(step * n, PEAK, target, half(n) if callable(half) else half, **more)
        for n, target in enumerate(targets * count)
    ]


@pytest.mark.parametrize("missing", [None, 0])
def test_one_scan_without_a_width_takes_that_of_its_window(tmp_path, missing):
    run = stored(
        tmp_path, cycling([505, 520, 560], lambda n: missing if n == 4 else 5 * 2 ** (n % 3))
    )
    assert run.windows == ((500, 510), (510, 530), (540, 580)) and len(run.times_s(1)) == 6
    assert "without an isolation width (1)" in run.notes[0]


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [0, 5, 1, 4, 2, 3]])
def test_even_windows_without_widths_get_their_spacing_and_a_note(tmp_path, order):
    run = stored(tmp_path, cycling([505 + 10 * n for n in order], 0))
    assert run.windows == tuple((500 + 10 * n, 510 + 10 * n) for n in range(6))
    assert "taken to be 10 m/z" in run.notes[0]


@pytest.mark.parametrize(
    ("targets", "why"),
    [
        ([505, 520, 545, 600], "vary in width"),
        ([504, 512, 520, 508, 516, 524], "may be staggered"),
        ([500], "too few"),
        ([500, 800], "too far apart"),
    ],
)
def test_widths_that_cannot_be_inferred_are_refused(tmp_path, targets, why):
    with pytest.raises(InputError, match=f"lacks isolation widths.*{why}.*msconvert"):
        stored(tmp_path, cycling(targets, 0))


def test_windows_in_random_order_are_read(tmp_path):
    rng = np.random.default_rng(0)
    targets = np.concatenate([502 + 4 * rng.permutation(20) for _ in range(5)]).tolist()
    run = stored(tmp_path, cycling(targets, 2, count=1))
    assert run.windows == tuple((500 + 4 * n, 504 + 4 * n) for n in range(20))
    assert run.times_s(3).tolist() == [n / 4 for n, mz in enumerate(targets) if mz == 514]


@pytest.mark.parametrize("half", [0.8, None])
def test_dda_is_refused_even_if_it_picks_its_precursors_again(tmp_path, half):
    rng = np.random.default_rng(0)
    precursors = rng.uniform(400, 900, 20).round(2)
    targets = np.concatenate([rng.permutation(precursors) for _ in range(5)]).tolist()
    with pytest.raises(InputError, match="looks like DDA"):
        stored(tmp_path, cycling(targets, half, count=1))


def surveyed(ranges, is_stated=True, spread=False, cycles=8):
    """Cycles of 4 s. Ions at 410, 450, ... grow with time; the n-th range reads 1000 n more."""
    for start in range(0, 4 * cycles, 4):
        for n, (low, high) in enumerate(ranges):
            time = start + n * (1.5 if spread else 0.25)
            peaks = {mz: 10 + time + 1000 * n for mz in range(410, 1000, 40) if low < mz < high}
            yield spectrum(time, peaks, ranges=[(low, high)] * is_stated)
        for n in range(2):
            yield spectrum(start + 1 + n, PEAK, 550 + 300 * n, 150)


@pytest.mark.parametrize(("is_stated", "spread"), [(True, False), (False, False), (False, True)])
@pytest.mark.parametrize(
    ("ranges", "second"),
    [
        ([(400, 700), (700, 1000)], (700, 1000)),
        ([(400, 760), (620, 1000)], (700, 1000)),
        ([(400, 1000), (600, 720)], (600, 720)),
    ],
    ids=["adjoining", "overlapping", "nested"],
)
def test_the_ms1_ranges_of_a_cycle_become_one_scan(tmp_path, ranges, second, is_stated, spread):
    run = stored(tmp_path, surveyed(ranges, is_stated, spread))
    found = peaks_of(run, MS1, 3)
    time_s = run.times_s(MS1)[3]
    assert found.pop(690) in (10 + time_s, 1010 + time_s)  # halfway across the overlap
    others = set(range(410, 1000, 40)) - {690}
    assert found == {mz: 10 + time_s + 1000 * (second[0] < mz < second[1]) for mz in others}
    assert len(run.times_s(MS1)) == 8 and "joined into one" in run.notes[0]
    twice = sum(all(low < mz < high for low, high in ranges) for mz in range(410, 1000, 40))
    assert sum(run.skipped.values()) == 8 * twice


def test_missing_ms1_scans_do_not_hide_the_ranges(tmp_path):
    scans = list(surveyed([(400, 700), (700, 1000)], is_stated=False, cycles=12))
    del scans[25], scans[12]
    run = stored(tmp_path, scans)
    assert len(peaks_of(run, MS1, 8)) == 15 and "410-690, 730-970" in run.notes[0]


@pytest.mark.parametrize("is_stated", [True, False])
def test_two_ms1_scans_of_one_range_are_both_kept(tmp_path, is_stated):
    run = stored(tmp_path, surveyed([(400, 1000)] * 2, is_stated, spread=True))
    assert len(run.times_s(MS1)) == 16 and not run.notes and not run.skipped


def test_lock_mass_and_boxcar_scans_are_counted_and_left_out(tmp_path):
    scans = list(surveyed([(400, 1000)], cycles=16))
    for time in (3, 27, 51):
        scans.append(spectrum(time, {785.8: 1}, ranges=[(400, 1000)], name="function=3 scan=1"))
    scans.append(spectrum(7, PEAK, terms=term(1000928, "calibration spectrum")))
    scans.append(spectrum(11, PEAK, ranges=[(400, 420), (460, 480)]))
    run = stored(tmp_path, scans)
    assert run.times_s(MS1).tolist() == list(range(0, 64, 4))
    assert sorted(run.skipped.values()) == [1, 1, 3]


def all_ions(isolation, energies=(30,), top=1200):
    for start in range(8):
        yield spectrum(start, {400: 1, top: 1})
        for n, energy in enumerate(energies, 1):
            time, low = start + n / 4, 100 + start
            peaks = {low: 1, 500 + n / 1000: energy * (1 + time), 600 + energy: 7, top: 1}
            target, half = isolation(low, top)
            yield spectrum(time, peaks, target, half, level=2, ranges=[(low, top)], energy=energy)


def observed_range(low, high):
    return (low + high) / 2, (high - low) / 2


@pytest.mark.parametrize(
    "isolation",
    [
        observed_range,
        lambda low, high: (300 + low, (high - low) / 2),
        lambda low, high: ((low + high) / 2, None),
        lambda low, high: (None, None),
    ],
    ids=["the range", "around the base peak", "its middle", "none"],
)
def test_all_ions_scans_are_one_window(tmp_path, isolation):
    run = stored(tmp_path, all_ions(isolation))
    assert run.windows == ((100, 1200),) and len(run.times_s(0)) == 8 and "all ions" in run.notes[0]


def test_the_collision_energies_of_a_cycle_are_summed_at_one_time(tmp_path):
    run = stored(tmp_path, all_ions(observed_range, (10, 40)))
    found = run.read(0, 3, 4).within(200, 1000)
    assert run.times_s(0).tolist() == [n + 0.25 for n in range(8)] and "2 collision" in run.notes[1]
    assert found.mz == pytest.approx([500.0018, 610, 640], abs=1e-4)
    assert found.intensity == pytest.approx([(10 + 40) * 4.25, 7, 7])


def test_all_ions_runs_that_saw_different_ranges_go_together(tmp_path):
    runs = [written(tmp_path / f"{n}.mzML", all_ions(observed_range, top=n)) for n in (1200, 1250)]
    record = skyline_tool.library(runs, tmp_path / "out")
    assert record["counts"]["windows"] == 1 and "all ions" in " ".join(record["notes"])


def test_a_scan_without_a_window_among_others_is_refused(tmp_path):
    scans = [spectrum(0, PEAK, level=2, name="odd"), *cycling([505, 515], 5)]
    with pytest.raises(InputError, match="spectrum odd: is MS2, but has no isolation window"):
        stored(tmp_path, scans)


def frame(time, target, mobility, height, kind="mean inverse reduced ion mobility array"):
    mz = [500.005, 700, 500, 500.03, 499.995, 500]
    arrays = array(1000514, "m/z array", mz) + array(1003006, kind, np.ones(6))
    arrays += array(1000515, "intensity array", height * np.array([2, 1, 3, 4, 1, 4]))
    return spectrum(time, mz, target, 10, arrays=arrays, mobility=mobility)


def test_mobility_windows_stay_apart_and_their_ions_are_summed(tmp_path):
    windows = [(510, (1.0, 1.3), 10), (510, (0.7, 1.0), 1), (520, (0.7, 1.0), 100)]
    scans = [
        frame(time, target, np.add(limits, time * 1e-4), height)
        for time in range(6)
        for target, limits, height in windows
    ]
    run = stored(tmp_path, scans)
    assert run.windows == ((500, 520), (500, 520), (510, 530)) and "mobility" in run.notes[0]
    for window, height in enumerate((1, 10, 100)):
        found = run.read(window, 2, 3)
        assert found.mz == pytest.approx([500.0005, 500.03, 700], abs=1e-4)
        assert found.intensity.tolist() == [10 * height, 4 * height, height]


def test_windows_that_overlap_in_mz_at_other_mobilities_are_not_demultiplexed(tmp_path):
    order = [0, 2, 1, 3] * 6
    scans = [frame(time, 510 + 10 * n, (n, n + 1), 1) for time, n in enumerate(order)]
    assert stored(tmp_path, scans).windows == tuple((500 + 10 * n, 520 + 10 * n) for n in range(4))


def test_a_scan_for_each_mobility_and_a_moving_window_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"same time.*--combineIonMobilitySpectra"):
        stored(tmp_path, [spectrum(n // 4, PEAK, 510, 10) for n in range(24)])
    moving = frame(1, 510, (), 1, "scanning quadrupole position lower bound m/z array")
    with pytest.raises(InputError, match="diagonal PASEF"):
        stored(tmp_path, [moving])


@pytest.mark.parametrize(
    ("inside", "flags"),
    [
        ("analysis.tdf", ["--combineIonMobilitySpectra"]),
        ("AcqData", ["--filter", "peakPicking vendor msLevel=1-"]),
    ],
)
def test_a_folder_is_converted_as_its_instrument_needs(tmp_path, monkeypatch, inside, flags):
    def msconvert(command, **_):
        assert command[2:-2] == ["--mzML", "--zlib", *flags]
        written(tmp_path / "run.mzML", [])
        return subprocess.CompletedProcess(command, 0)

    (tmp_path / "run.d").mkdir()
    (tmp_path / "run.d" / inside).touch()
    monkeypatch.setattr(shutil, "which", str)
    monkeypatch.setattr(subprocess, "run", msconvert)
    assert vendor.convert(tmp_path / "run.d", tmp_path) == tmp_path / "run.mzML"


@pytest.mark.parametrize(
    ("unit", "seconds"),
    [
        ('unitName="Seconds"', 1),
        ('unitAccession="UO:0000031"', 60),
        ('unitAccession="MS:1000038" unitName="min"', 60),
        ('unitName="millisecond"', 1e-3),
        ('unitAccession="UO:0000032" unitName="hour"', 3600),
        ("", 1),
        ("", 60),
    ],
)
def test_times_are_read_in_their_unit(tmp_path, unit, seconds):
    run = stored(tmp_path, cycling([505, 515], 5, step=1.5 / seconds, unit=unit))
    assert run.times_s(1) == pytest.approx(1.5 + 3 * np.arange(6))
    assert ["cycle of 3 s" in note for note in run.notes] == ([] if unit else [True])


@pytest.mark.parametrize(
    ("unit", "cause"),
    [
        ('unitName="scan"', r"spectrum scan: .*unit of its time \(scan\) is not known"),
        ('unitAccession="UO:0000010" unitName="minute"', "contradictory"),
        ("", "without a unit"),  # a cycle of 0.2 s or of 12 s
    ],
)
def test_times_in_an_unknown_unit_are_refused(tmp_path, unit, cause):
    with pytest.raises(InputError, match=cause):
        stored(tmp_path, cycling([505, 515], 5, step=0.1, unit=unit))


def test_an_mzxml_time_that_would_be_read_in_part_is_refused(tmp_path):
    text = mzxml([Scan(61.5, None, np.ones(1), np.ones(1))])
    (tmp_path / "run.mzXML").write_text(text.replace("PT1M", "P1DT1M"))
    with pytest.raises(InputError, match="no valid retention time"):
        store_run(tmp_path / "run.mzXML", tmp_path / "store")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "windows"), [("msx_demultiplexed", 100), ("agilent_all_ions", 1)])
def test_real_msx_and_all_ions_runs_give_components(data, tmp_path, name, windows):
    record = skyline_tool.library(data / f"spectra/formats/{name}.mzML.gz", tmp_path)
    assert record["counts"]["windows"] == windows and record["counts"]["components"] > 10


@pytest.mark.slow
def test_real_diapasef_frames_keep_their_current_in_fewer_peaks(data, tmp_path):
    path = data / "spectra/formats/diaPASEF.mzML.gz"
    with pytest.raises(InputError, match="has 1 cycle,"):
        store_run(path, tmp_path / "one")
    cycle = re.findall(
        "<spectrum .*?</spectrum>", gzip.decompress(path.read_bytes()).decode(), re.S
    )
    start = 'name="scan start time" value="386'
    run = stored(
        tmp_path, [one.replace(start, start[:-1] + str(n)) for n in range(5) for one in cycle]
    )
    ms1, *fragments = read_spectra(path)
    assert len(run.windows) == 8 and run.windows[0] == (400, 426)
    for window, one in enumerate([ms1, *sorted(fragments, key=lambda one: one.target_mz)], MS1):
        summed = run.read(window, 4, 5)
        assert summed.intensity.sum() == pytest.approx(one.intensity.sum())
        assert (np.diff(summed.mz) / summed.mz[1:]).min() > 4e-6
    is_tallest = abs(ms1.mz / 895.9444 - 1) < 20e-6
    assert run.read(MS1, 0, 1).intensity.max() == pytest.approx(
        ms1.intensity[is_tallest].sum(), 0.01
    )
