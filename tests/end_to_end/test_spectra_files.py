"""Runs and proteins as people have them: a right answer, or a message that names the cause."""

import base64
import gzip
import os
import re
import subprocess
import sys
import zlib
from contextlib import suppress

import numpy as np
import pytest
from dia_studies import mzxml, tiny
from hypothesis import given
from hypothesis import strategies as st

import skyline_tool
from dia_plugins.data.scans import MS1, Scan, Window
from skyline_tool import InputError
from skyline_tool.formats import limits
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.formats.spectra.mzml import Selected, write_mzml
from skyline_tool.ledger import Ledger
from skyline_tool.store.runs import store_run

WINDOWS = Window(500.0, 520.0), Window(520.0, 540.0)


def cycles(windows=WINDOWS, count=6):
    kinds = [None, *windows] * count
    peaks = np.array([200.5, 510.25]), np.array([10.0, 20.0])
    return [Scan(55.0 + n, window, peaks[0], peaks[1] + n) for n, window in enumerate(kinds)]


def mzml(folder, scans=None):
    scans = scans or cycles()
    write_mzml(map(Selected, scans), len(scans), folder / "plain.mzML", [folder / "run.raw"])
    return (folder / "plain.mzML").read_text()


def stored(folder, content, name="run.mzML"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return store_run(folder / name, folder / f"{name}.store")


def with_groups(text):
    level = '<cvParam cvRef="PSI-MS" accession="MS:1000511" name="ms level" value="2"/>'
    group = f'<referenceableParamGroup id="g">{level}</referenceableParamGroup>'
    assert level in text
    text = text.replace(level, '<referenceableParamGroupRef ref="g"/>')
    return text.replace("<softwareList", f"{group}<softwareList")


def in_minutes(text):
    seconds = r'value="([\d.]+)" unitCvRef="[^"]*" unitAccession="UO:0000010" unitName="second"'
    assert re.search(seconds, text)
    return re.sub(seconds, lambda m: f'value="{float(m[1]) / 60}" unitName="minute"', text)


@pytest.mark.parametrize(
    "change",
    [
        str,
        with_groups,
        in_minutes,
        lambda text: text.replace("MS:1000795", "MS:1999999"),  # a term of a newer vocabulary
        lambda text: re.sub("<(/?)(?=[a-zA-Z])", r"<\1ms:", text.replace("xmlns=", "xmlns:ms=")),
        lambda _: (
            mzxml(cycles()).replace("</scan>", "").replace("</msRun>", "</scan>" * 18 + "</msRun>")
        ),
        lambda text: gzip.compress(text.encode()),
        lambda _: mzxml(cycles()),
        lambda _: mzxml(cycles(), widths=False),
        lambda _: gzip.compress(mzxml(reversed(cycles())).encode()),
    ],
)
def test_every_format_gives_the_same_scans(tmp_path, change):
    run = stored(tmp_path, change(mzml(tmp_path)))
    scans = run.read(1, 1, 3)
    assert run.windows == WINDOWS and run.times_s(MS1) == pytest.approx(55 + 3 * np.arange(6))
    assert scans.times_s == pytest.approx([60, 63]) and scans.scan.tolist() == [0, 0, 1, 1]
    assert scans.mz.tolist() == [200.5, 510.25] * 2 and scans.intensity.tolist() == [15, 25, 18, 28]


def test_no_vocabulary_or_schema_is_fetched(tmp_path):
    script = (
        "import os, sys, pathlib, test_spectra_files as here\n"
        "sys.addaudithook(lambda e, _: e.startswith(('socket.', 'urllib.')) and os._exit(9))\n"
        "folder = pathlib.Path(sys.argv[1])\n"
        "assert here.stored(folder, here.mzml(folder)).windows == here.WINDOWS"
    )
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script, tmp_path], env=env, check=True)


def test_an_empty_mzxml_scan_has_no_peaks(tmp_path):
    text = re.sub(
        "<peaks.*?</peaks>", '<peaks xmlns:xsi="x" xsi:nil="true"/>', mzxml(cycles()), count=1
    )
    assert stored(tmp_path, text).read(MS1, 0, 2).scan.tolist() == [1, 1]


def test_odd_scans_and_peaks_are_counted(tmp_path):
    scans = [*cycles(), Scan(99.0, Window(900, 920), np.array([5.0]), np.array([np.nan]))]
    text = mzxml([*scans, scans[0]]).replace('num="20" msLevel="1"', 'num="20" msLevel="3"')
    assert stored(tmp_path, text).skipped == {
        "scans: neither MS1 nor MS2": 1,
        "scans: their window has under 5": 1,
        "peaks: impossible m/z or intensity": 1,
    }


def test_profile_scans_are_centroided(tmp_path):
    hill = 300 + 0.01 * np.arange(5), np.array([0, 1, 4, 3, 0.0])
    run = stored(tmp_path, mzxml([one[:2] + hill for one in cycles()], centroided=0))
    assert run.centroided == 18 and run.read(0, 0, 1).mz == pytest.approx([300.0225], abs=1e-4)


def dda(_):
    targets = np.random.default_rng(0).uniform(400, 900, 18).round(1)
    pairs = zip(cycles(), targets, strict=True)
    return mzxml([one._replace(window=one.window and (mz - 1, mz + 1)) for one, mz in pairs])


def repeated_group(_):
    group = f'<referenceableParamGroup id="g">{"<cvParam/>" * 100}</referenceableParamGroup>'
    return (
        f"<mzML>{group}<spectrum>" + '<referenceableParamGroupRef ref="g"/>' * 100 + "</spectrum>"
    )


def packed_zeros(text):
    bomb = base64.b64encode(zlib.compress(bytes(2 << 20))).decode()
    return re.sub("<binary>.*?</binary>", f"<binary>{bomb}</binary>", text, count=1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (dda, "looks like DDA"),
        (lambda _: mzxml(cycles(count=3)), "has 3 cycles"),
        (lambda _: mzxml(cycles(())), "no MS2 scans"),
        (lambda _: mzxml([one._replace(time_s=1.0) for one in cycles()]), "at the same time"),
        (lambda _: "", "not mzML"),
        (lambda _: "a,b\n1,2", "not mzML"),
        (lambda _: "<html/>", "not mzML"),
        (lambda text: text[:9000], "cut short"),
        (lambda text: gzip.compress(text.encode())[:-200], "incomplete gzip"),
        (lambda text: text.replace("MS:1000016", "x"), "scan=1: has no valid retention time"),
        (lambda text: text.replace("<precursor>", "<precursor/><precursor>"), "MSX"),
        (lambda text: text.replace("zlib comp", "MS-Numpress linear comp"), "Numpress"),
        (lambda text: text.replace("<binary>", "<binary>AAAA"), "scan=1: cannot be read"),
        (lambda _: '<!DOCTYPE mzML [<!ENTITY a "aaaa">]><mzML>&a;</mzML>', "DOCTYPE"),
        (lambda _: "<mzML>" + "<a>" * 9000, "Excessive depth"),
        (lambda _: "<mzML><binary>" + "A" * (2 << 20), "element of over 1 MB"),
        (lambda _: "<mzML><spectrum>" + "<scan/>" * 200_000, "element of over 1 MB"),
        (repeated_group, "over 1000 parameters"),
        (lambda text: text.replace("zlib comp", "zstd comp"), "packed by zstd"),
        (lambda text: text.replace("32-bit float", "16-bit float"), "no number type"),
        (lambda text: with_groups(text).replace('ref="g"', 'ref="h"'), "damaged"),
        (packed_zeros, "exceeds 1 MB"),
        (
            lambda _: gzip.compress(b"<mzML>" + (b"<offset/>" + b" " * 99_999) * 300),
            "more than 500 times",
        ),
    ],
)
def test_a_run_that_cannot_be_used_says_why(tmp_path, monkeypatch, change, cause):
    monkeypatch.setattr(limits, "MAX_ROW_BYTES", 1 << 20)
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 1 << 20)
    with pytest.raises(InputError, match=f"run.mzML.*{cause}"):
        stored(tmp_path, change(mzml(tmp_path)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plain.mzML", "run.mzML"]


@pytest.fixture(scope="module")
def whole_mzml(tmp_path_factory):
    return mzml(tmp_path_factory.mktemp("whole"))


@given(st.booleans(), st.floats(0, 1), st.integers(0, 40), st.text('<>"/=0-.eAn ', max_size=3))
def test_damage_anywhere_is_read_or_refused(
    tmp_path_factory, whole_mzml, is_mzml, where, length, filler
):
    folder = tmp_path_factory.mktemp("damaged")
    text = whole_mzml if is_mzml else mzxml(cycles())
    at = int(where * len(text))
    with suppress(InputError):
        assert np.isfinite(
            stored(folder, text[:at] + filler + text[at + length :]).read(0, 0, 9).mz
        ).all()


def test_runs_with_different_windows_are_refused(tmp_path):
    paths = [tmp_path / "a.mzXML", tmp_path / "b.mzXML"]
    for path, windows in zip(paths, (WINDOWS, (WINDOWS[0], Window(520, 545))), strict=True):
        path.write_text(mzxml(cycles(windows)))
    with pytest.raises(InputError, match=r"b\.mzXML: .* 520-545 m/z where a\.mzXML has 520-540"):
        skyline_tool.library(paths, tmp_path / "out")


def test_a_vendor_file_without_msconvert_says_how_to_convert_it(tmp_path, monkeypatch):
    for name in ("PATH", "ProgramFiles", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "run.d").mkdir()
    with pytest.raises(InputError, match=r"vendor file.*msconvert RUN --mzML"):
        skyline_tool.library(tmp_path / "run.d", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in is a script")
def test_a_vendor_file_goes_through_msconvert(tmp_path, monkeypatch):
    (tmp_path / "msconvert").write_text(
        f"#!{sys.executable}\nimport shutil, sys\n"
        "assert 'peakPicking vendor msLevel=1-' in sys.argv\n"
        "shutil.copy(sys.argv[1], sys.argv[sys.argv.index('--outdir') + 1] + '/run.mzML')\n"
    )
    (tmp_path / "msconvert").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert stored(tmp_path, mzml(tmp_path), "my run.raw").windows == WINDOWS


@pytest.mark.parametrize(
    "encode",
    [str.encode, lambda t: t.encode("utf-16"), lambda t: gzip.compress(t.encode("utf-8-sig"))],
)
def test_fasta_files_as_they_come(tmp_path, encode):
    text = ";note\r\n>a first\r\nPEP\r\ntidek*\r\n\r\n>DECOY_a\r\nKEDIT\r\n>a\r\nELVISK\r\n>b\r\n"
    (tmp_path / "p.fasta").write_bytes(encode(text))
    ledger = Ledger()
    assert read_fasta(tmp_path / "p.fasta", ledger) == {"a": "PEPTIDEK", "a(3)": "ELVISK"}
    assert sum(ledger.skipped.values()) == 2


def test_an_empty_protein_or_a_comment_does_not_take_the_next_sequence(tmp_path):
    (tmp_path / "p.fasta").write_text(">empty\n>a\n;note\nPEP\n;note\nTIDEK\n")
    assert read_fasta(tmp_path / "p.fasta", Ledger()) == {"a": "PEPTIDEK"}


@pytest.mark.parametrize(
    ("text", "cause"), [("PEPTIDE", "header"), (">a\nPEP1", "protein a: '1'"), (">a\nACGT", "DNA")]
)
def test_a_fasta_file_that_is_none_says_why(tmp_path, text, cause):
    (tmp_path / "p.fasta").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_fasta(tmp_path / "p.fasta", Ledger())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('fixed_modifications = {"Cys" = 57.0}', "'Cys' is not a site"),
        ("min_rank = 300", "above max_rank"),
        ('device = "cuda"', "needs backend"),
        ("scramble = 0.5", "--fasta"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_the_work(tmp_path, line, cause):
    (tmp_path / "s.toml").write_text(f"[library]\n{line}")
    with pytest.raises(InputError, match=cause):
        skyline_tool.library(tmp_path / "s.toml", tmp_path / "out", settings=tmp_path / "s.toml")


def test_a_simulated_peak_has_the_height_time_and_width_that_were_asked_for():
    study = tiny(per_minute=1.2, cycle_s=0.25, heights=(1e6, 1e6), noise_peaks=0, background_ions=0)
    [one] = study.planted
    times, heights = np.array(
        [(s.time_s, s.intensity.max(initial=0)) for s in study.scans(0) if s.window]
    ).T
    upper = times[heights > one.amounts[0] / 2]
    assert heights.max() == pytest.approx(one.amounts[0], rel=0.15)
    assert np.ptp(upper) == pytest.approx(one.fwhm_s, rel=0.1)
    assert upper.mean() == pytest.approx(one.apexes_s[0], abs=0.5)
