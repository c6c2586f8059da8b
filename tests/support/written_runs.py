"""Write mzML by hand, with the terms that converters use for less common acquisitions."""

import base64

import numpy as np

from skyline_tool.store.runs import store_run

SECONDS = 'unitAccession="UO:0000010" unitName="second"'


def term(accession, name, value="", unit=""):
    if value is None:
        return ""
    return f'<cvParam accession="MS:{accession}" name="{name}" value="{value}" {unit}/>'


def array(accession, name, values, packings=("no compression",)):
    """`values` are numbers, or bytes that are packed already."""
    data = values if isinstance(values, bytes) else np.array(values, "<f8").tobytes()
    terms = term(1000523, "64-bit float") + "".join(term(1000572, one) for one in packings)
    binary = f"<binary>{base64.b64encode(data).decode()}</binary>"
    return f"<binaryDataArray>{terms}{term(accession, name)}{binary}</binaryDataArray>"


def precursor(target, half, energy):
    window = term(1000827, "isolation window target m/z", target)
    window += term(1000828, "isolation window lower offset", half)
    window += term(1000829, "isolation window upper offset", half)
    return (
        f"<precursorList><precursor><isolationWindow>{window}</isolationWindow><activation>"
        f"{term(1000045, 'collision energy', energy)}</activation></precursor></precursorList>"
    )


def spectrum(time, peaks, target=None, half=None, *, level=None, ranges=(), **more):
    """`peaks` maps m/z to intensity. More: name, unit, energy, terms, arrays and mobility."""
    level = level or (2 if target else 1)
    windows = "".join(
        f"<scanWindow>{term(1000501, 'scan window lower limit', low)}"
        f"{term(1000500, 'scan window upper limit', high)}</scanWindow>"
        for low, high in ranges
    )
    limits = zip(("lower", "upper"), more.get("mobility", ()), strict=False)
    arrays = more.get("arrays") or (
        array(1000514, "m/z array", list(peaks))
        + array(1000515, "intensity array", list(peaks.values()))
    )
    return (
        f'<spectrum id="{more.get("name", "scan")}" defaultArrayLength="{len(peaks)}">'
        + term(1000511, "ms level", level)
        + more.get("terms", "")
        + "".join(f'<userParam name="ion mobility {end} limit" value="{x}"/>' for end, x in limits)
        + f"<scanList><scan>{term(1000016, 'scan start time', time, more.get('unit', SECONDS))}"
        + f"<scanWindowList>{windows}</scanWindowList></scan></scanList>"
        + (precursor(target, half, more.get("energy")) if target else "")
        + f"<binaryDataArrayList>{arrays}</binaryDataArrayList></spectrum>"
    )


def written(path, spectra):
    path.write_text(f"<mzML>{''.join(spectra)}</mzML>")
    return path


def stored(folder, spectra):
    return store_run(written(folder / "run.mzML", spectra), folder / "store")


def peaks_of(run, window, scan):
    one = run.read(window, scan, scan + 1)
    return dict(zip(one.mz.tolist(), one.intensity.tolist(), strict=True))
