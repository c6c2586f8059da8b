"""Small studies for the tests, and ways to curate them."""

import json
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import skyline_tool
from dia_plugins import Traces, curation
from dia_plugins.simulation import Design, simulate
from skyline_tool.exports.simulated import report_rows

FLAWLESS = {"interfered": 0, "wrong_picks": 0, "absent": 0, "isomers": 0}


@cache
def simulated(**design):
    return tuple(simulate(Design(**design)))


def report(**design):
    design = {"targets": 8, "runs": 3, "points": 60} | design
    return pd.concat(map(report_rows, simulated(**design)), ignore_index=True)


def cut_short(**design):
    """A report whose peaks all end just past their apex, so that each gets new boundaries."""
    table = report(**design)
    return table.assign(MaxEndTime=((table.MinStartTime + table.MaxEndTime) / 2).round(4))


def curate_traces(traces, is_decoy=None, lighter_twin=None, **settings):
    result = curation.curate(
        traces,
        run_count=1 + max(one.runs.max() for one in traces),
        is_decoy=is_decoy,
        lighter_twin=lighter_twin,
        settings=curation.CurationSettings(**settings),
    )
    assert not any("fault" in why for why in result.skipped.values()), result.skipped
    return result


def traces_of(intensities, start=np.nan, end=np.nan, **fields):
    """One label, from (run, transition, point) intensities at 10.0, 10.1, ... minutes."""
    intensities = np.asarray(intensities, float)[:, None]
    runs, _, transitions, points = intensities.shape
    usual = {
        "runs": np.arange(runs),
        "first_min": np.full(runs, 10.0),
        "step_min": np.full(runs, 0.1),
        "points": np.full(runs, points),
        "intensities": intensities,
        "mass_errors_ppm": None,
        "measured": np.ones((runs, 1, transitions), bool),
        "start_min": np.broadcast_to(start, runs)[:, None],
        "end_min": np.broadcast_to(end, runs)[:, None],
        "set_by_hand": np.zeros(runs, bool),
        "predicted_min": np.nan,
        "ions": tuple(f"y{j + 4}" for j in range(transitions)),
        "product_mz": np.full((1, transitions), np.nan),
        "library": np.full(transitions, np.nan),
        "quantitative": np.ones(transitions, bool),
        "is_heavy": [False],
    }
    return Traces(**usual | fields)


def peak(at, heights, points=80):
    """(transition, point) Gaussians with their apex at a point number."""
    return np.outer(heights, np.exp(-0.5 * ((np.arange(points) - at) / 2) ** 2))


def save(table, path, **options):
    table.to_csv(path, index=False, na_rep="#N/A", **options)
    return path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def results_in(folder):
    """Its contents, without the work that an interruption leaves to be resumed."""
    return {path: own for path, own in contents(folder).items() if ".skydia-work" not in path.parts}


@dataclass
class Results:
    folder: Path

    def table(self, name):
        return pd.read_csv(self.folder / name, sep="\t" if name.endswith("tsv") else ",")

    @property
    def peaks(self):
        return self.table("tables/peaks.csv")

    @property
    def transitions(self):
        return self.table("tables/transitions.csv")

    @property
    def record(self):
        return json.loads((self.folder / "run.json").read_text("utf-8"))

    def says(self, text):
        return any(text in note for note in self.record["notes"])

    def same_as(self, other):
        for name in ("peaks", "transitions"):
            one, two = (getattr(results, name).drop(columns="Report") for results in (self, other))
            pd.testing.assert_frame_equal(one, two, check_exact=True)
        return True


def analyse(command, source, folder, **options):
    """Run a command on a table, or on files, into folder/out."""
    folder.mkdir(parents=True, exist_ok=True)
    if isinstance(source, pd.DataFrame):
        source = save(source, folder / "study.csv")
    record = getattr(skyline_tool, command)(source, folder / "out", **options)
    assert not any("fault" in why for why in record["skipped"]), record["skipped"]
    return Results(folder / "out")


curate, score, run = (partial(analyse, command) for command in ("curate", "score", "run"))
