"""Small DIA runs, in memory and as files."""

import base64

import numpy as np

from dia_plugins.data.scans import MS1, Scans, Window
from dia_plugins.parafac.calibration import calibrate, sample_run
from dia_plugins.parafac.settings import LibrarySettings
from dia_plugins.parafac.slices import Plan
from dia_plugins.simulation.dia_runs import Acquisition, simulate_runs

TINY = {
    "runs": 3,
    "windows": (Window(550.0, 575.0),),
    "gradient_s": 90.0,
    "per_minute": 20.0,
    "heights": (200.0, 2e4),
    "drift_s": 2.0,
    "noise_peaks": 30,
    "absent_proteins": 20,
}


def tiny(**changes):
    return simulate_runs(Acquisition(**TINY | changes))


class RunInMemory:
    def __init__(self, study, run):
        scans, windows = (
            list(study.scans(run)),
            {MS1: None, **dict(enumerate(study.design.windows))},
        )
        self.scans = {n: [one for one in scans if one.window == own] for n, own in windows.items()}

    def times_s(self, window):
        return np.array([scan.time_s for scan in self.scans[window]])

    def read(self, window, first, stop):
        return Scans.of(self.scans[window][first:stop])


def plan_of(study, **settings):
    runs, windows = [RunInMemory(study, n) for n in range(study.design.runs)], study.design.windows
    chosen = LibrarySettings(**settings)
    return Plan(
        runs, windows, calibrate([sample_run(run, len(windows)) for run in runs], chosen), chosen
    )


def mzxml(scans, *, centroided=1, widths=True):
    """The oldest style: single precision, no compression."""
    lines = ['<mzXML xmlns="http://sashimi.sourceforge.net/schema_revision/mzXML_3.2"><msRun>']
    for number, (time_s, window, mz, intensity) in enumerate(scans, 1):
        lines.append(
            f'<scan num="{number}" msLevel="{2 if window else 1}" centroided="{centroided}" '
            f'retentionTime="PT{time_s // 60:.0f}M{time_s % 60:.3f}S">'
        )
        if window:
            width = f' windowWideness="{window[1] - window[0]}"' if widths else ""
            lines.append(f"<precursorMz{width}>{sum(window) / 2}</precursorMz>")
        pairs = base64.b64encode(np.column_stack((mz, intensity)).astype(">f4").tobytes())
        lines.append(f'<peaks precision="32">{pairs.decode()}</peaks></scan>')
    return "\n".join([*lines, "</msRun></mzXML>"])
