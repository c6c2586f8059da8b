"""MS-Numpress, against arrays packed by hand and by msconvert; and the real msconvert."""

import shutil
import struct
import subprocess
import zlib
from contextlib import suppress

import numpy as np
import pytest
from written_runs import array, peaks_of, spectrum, written

from dia_plugins.data.scans import Scan, Window
from skyline_tool import InputError
from skyline_tool.formats.spectra import numpress
from skyline_tool.formats.spectra.mzml import Selected, write_mzml
from skyline_tool.formats.spectra.reading import read_spectra
from skyline_tool.store.runs import store_run

LINEAR = "MS-Numpress linear prediction compression"
SLOF = "MS-Numpress short logged float compression"
PIC = "MS-Numpress positive integer compression"
# In hundredths: 10000 and 20000, then 5 above and 2 below the line through the last two.
MZ = struct.pack(">d", 100) + struct.pack("<2I", 10_000, 20_000) + bytes.fromhex("75fe")
COUNTS = bytes.fromhex("8 73 632 5cba".replace(" ", ""))  # 0, 3, 0x23 and 0xabc
LOGS = struct.pack(">d", 1000) + struct.pack("<4H", 0, 1000, 2000, 3000)

needs_msconvert = pytest.mark.skipif(not shutil.which("msconvert"), reason="no msconvert")


def read(folder, mz, packing, intensity, count=4, terms=lambda name: [name]):
    arrays = array(1000514, "m/z array", mz, terms(LINEAR))
    arrays += array(1000515, "intensity array", intensity, terms(packing))
    path = written(folder / "run.mzML", [spectrum(1, range(count), arrays=arrays)])
    return next(read_spectra(path))


@pytest.mark.parametrize(
    ("pack", "terms"),
    [
        (bytes, lambda name: [name]),
        (bytes, lambda name: ["no compression", name]),
        (zlib.compress, lambda name: [f"{name} followed by zlib compression"]),
        (zlib.compress, lambda name: [name, "zlib compression"]),
        (zlib.compress, lambda name: ["zlib compression", name]),
    ],
)
def test_arrays_packed_by_hand(tmp_path, pack, terms):
    counted = read(tmp_path, pack(MZ), PIC, pack(COUNTS), terms=terms)
    logged = read(tmp_path, pack(MZ), SLOF, pack(LOGS), terms=terms)
    assert counted.mz.tolist() == [100, 200, 300.05, 400.08]
    assert counted.intensity.tolist() == [0, 3, 0x23, 0xABC]
    assert logged.intensity == pytest.approx(np.expm1([0, 1, 2, 3]))


@pytest.mark.parametrize(("count", "counts"), [(0, b""), (1, b"\x80"), (2, b"\x88")])
def test_the_shortest_arrays(tmp_path, count, counts):
    one = read(tmp_path, MZ[: 8 + 4 * count], PIC, counts, count)
    assert one.mz.tolist() == [100, 200][:count] and one.intensity.tolist() == [0] * count


@pytest.mark.parametrize(
    ("mz", "packing", "intensity", "cause"),
    [
        (MZ[:5], PIC, COUNTS, "cut short"),
        (MZ[:14], PIC, COUNTS, "not enough bytes"),
        (MZ[:-1] + b"\x3e", PIC, COUNTS, "cut short"),
        (MZ, PIC, COUNTS[:-1], "cut short"),
        (MZ, SLOF, LOGS[:-1], "cut short"),
        (bytes(8) + MZ[8:], PIC, COUNTS, "no valid scale"),
        (MZ[:-1], SLOF, LOGS[:-2], "3 values, and not 4"),
    ],
)
def test_a_damaged_array_is_refused(tmp_path, mz, packing, intensity, cause):
    with pytest.raises(InputError, match=f"run.mzML.*spectrum scan: cannot be read.*{cause}"):
        read(tmp_path, mz, packing, intensity)


def count_integers(packed):
    """By the format's rule: a head, then the half-bytes that it does not stand for."""
    halves, at, count = [int(digit, 16) for digit in packed.hex()], 0, 0
    while at < len(halves) and (at, halves[at]) != (len(halves) - 1, 0):
        at, count = at + 9 - (halves[at] if halves[at] <= 8 else halves[at] - 8), count + 1
    return count if at <= len(halves) else None


def test_any_bytes_are_unpacked_if_whole_and_never_end_the_process():
    rng = np.random.default_rng(0)
    for size in rng.integers(0, 12, 1000):
        packed, found = rng.bytes(size), []
        for unpack, start, known in (
            (numpress.unpack_pic, b"", 0),
            (numpress.unpack_linear, MZ, 4),
        ):
            with suppress(ValueError):
                found.append(len(unpack(start + packed)) - known)
        assert found == ([] if (count := count_integers(packed)) is None else [count, count])


@pytest.mark.slow
def test_a_real_run_has_the_scans_of_its_original(data):
    packed = read_spectra(data / "spectra/formats/numpress.mzML.gz")
    for one, plain in zip(packed, read_spectra(data / "runs/orbitrap_hela.mzML.gz"), strict=True):
        assert one.name == plain.name and one.time_s == pytest.approx(plain.time_s)
        assert abs(one.mz / plain.mz - 1).max() < 1e-8
        assert abs(one.intensity / plain.intensity - 1).max() < 2e-4


def small_run(path):
    kinds, mz = (
        [None, Window(500.0, 520.0), Window(520.0, 540.0)] * 6,
        np.array([200.5, 510.25, 733]),
    )
    scans = [Selected(Scan(9.0 + n, one, mz, mz // 2 + n)) for n, one in enumerate(kinds)]
    write_mzml(scans, len(scans), path, [path])
    return path


def assert_is_small_run(run):
    assert run.windows == ((500, 520), (520, 540)) and run.times_s(1)[1] == pytest.approx(14)
    assert peaks_of(run, 1, 1) == pytest.approx({200.5: 105, 510.25: 260, 733: 371}, 2e-4)


@needs_msconvert
@pytest.mark.parametrize("flags", ["--numpressAll", "--numpressLinear --numpressPic --zlib"])
def test_numpress_as_msconvert_writes_it(tmp_path, flags):
    command = ["msconvert", small_run(tmp_path / "plain.xml"), *flags.split(), "-o", tmp_path]
    subprocess.run(command, check=True, capture_output=True)
    [path] = tmp_path.glob("*.mzML")
    assert "MS-Numpress linear" in path.read_text()
    assert_is_small_run(store_run(path, tmp_path / "store"))


@needs_msconvert
def test_a_vendor_file_goes_through_the_real_msconvert(tmp_path):
    """It knows a file by its content, so an open format can stand in for a vendor's."""
    assert_is_small_run(store_run(small_run(tmp_path / "my run.lcd"), tmp_path / "store"))
    (tmp_path / "cut.raw").write_bytes(b"no run")
    with pytest.raises(InputError, match=r"cut\.raw: msconvert failed"):
        store_run(tmp_path / "cut.raw", tmp_path / "other")
