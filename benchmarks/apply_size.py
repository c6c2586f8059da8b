"""The memory and CPU time that `skydia apply` takes for each further precursor result.

python benchmarks/apply_size.py [--precursors N] [--runs N] [--route json|legacy|cmd]

This process plays a Skyline whose exports are canned: it shows the next stage once anything has
been imported. Only the other process, which applies, is measured. Not for Windows.
"""

import argparse
import io
import json
import shlex
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from measure import Cost, cost_of
from pyarrow import csv

from skyline_tool.exports.annotations import DEFINITIONS
from skyline_tool.exports.batch import Batch, Manifest
from skyline_tool.exports.boundaries import score_cells, time_cells
from skyline_tool.formats.delimited import write_table

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
pipes = import_module("skyline_pipes")

# Each step's options, and the stage that it leads to
STEPS = {
    "apply": ({}, "applied"),
    "again": ({}, "applied"),
    "filter": ({"filtered": True}, "filtered"),
    "undo": ({"undo": True}, "original"),
}
CLIENT = """
import json, sys, skyline_tool
from skyline_tool.skyline import documents, pipe
folder, options = sys.argv[1], json.loads(sys.argv[2])
pipe.address = lambda name: f"{folder}/{name}"
forward = pipe.JsonPipe("SkylineMcpJson-pipe").call
documents.run_skyline_cmd = lambda _, word: (0, forward("RunCommand", [word]))
skyline_tool.apply(folder, **options)
"""
SCORE_NAMES = [name for name, (target, _) in DEFINITIONS.items() if target != "transition"][:-2]


def original(precursors: int, runs: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Six transitions for each precursor, and its results. Columns are named by their paths."""
    rng = np.random.default_rng(0)
    letters = rng.choice(list("ADEFGHILNPQSTVY"), (precursors, 14))
    peptide = pd.Series(["".join(row) + "K" for row in letters])
    path = "/sp|P" + (peptide.index // 5).astype(str) + "|PROT_HUMAN/" + peptide + "/light++"
    own = pd.DataFrame({"path": path, "Peptide": peptide, "Mz": rng.uniform(400, 1200, precursors)})
    own = own.assign(Locator="Precursor:" + path, Charge=2, Adduct="[M+2H]", IsDecoy="False")
    ions = own.merge(pd.DataFrame({"ion": [f"/y{n}+" for n in range(4, 10)]}), "cross")
    transitions = ions.rename(columns={"Locator": "Precursor.Locator"}).assign(
        Locator="Transition:" + ions.path + ions.ion, Quantitative="True"
    )
    rows = own.merge(pd.DataFrame({"Name": [f"plasma_{n:04}" for n in range(runs)]}), "cross")
    file, start_min = "D:\\data\\cohort\\" + rows.Name + ".raw", rng.uniform(5, 60, len(rows))
    rows["Value.Locator"] = "PrecursorResult:" + rows.path + "/" + rows.Name
    return transitions, rows.assign(
        ModifiedSequence=rows.Peptide,
        FileName=rows.Name + ".raw",
        FilePath=file,
        ResultFile=file,
        MinStartTime=start_min.round(4),
        MaxEndTime=(start_min + 0.3).round(4),
        UserSetTotal="FALSE",
    )


def analysed(precursors: int, runs: int, folder: Path) -> dict[str, list[pd.DataFrame]]:
    """Write the import files. A third of the peaks move, all get scores, and a tenth fail."""
    transitions, results = before = original(precursors, runs)
    rng = np.random.default_rng(1)
    flags = transitions.assign(Quantitative=np.where(transitions.index % 7, "True", "False"))
    applied = results.assign(UserSetTotal="IMPORTED")
    for name in SCORE_NAMES:
        is_number = DEFINITIONS[name][1] == "number"
        applied[name] = rng.random(len(results)).round(6) if is_number else "True"
    applied["DetectionQValue"] = applied["DetectionZScore"] = applied.SkyDIA_QValue
    applied.loc[::3, ["MinStartTime", "MaxEndTime"]] += 0.5
    filtered = applied.copy()
    filtered.loc[::10, ["MinStartTime", "MaxEndTime"]] = np.nan
    tables = {
        "quantitative.csv": flags[["Locator", "Quantitative"]].add_prefix("property_"),
        "scores.csv": applied[["Value.Locator", *SCORE_NAMES]].add_prefix("annotation_"),
    }
    for name, table in tables.items():
        write_table(table.rename(columns={table.columns[0]: "ElementLocator"}), folder / name)
    batches = {}
    for name, peaks in {"import": applied, "filtered": filtered}.items():
        columns = {"FileName": peaks.FilePath, "PeptideModifiedSequence": peaks.Peptide}
        columns |= {one: time_cells(peaks[one]) for one in ("MinStartTime", "MaxEndTime")}
        columns |= {one: score_cells(peaks[one]) for one in ("DetectionQValue", "DetectionZScore")}
        table = pd.DataFrame(columns).assign(PrecursorCharge=2, PrecursorIsDecoy=0)
        write_table(table, folder / f"{name}.tsv", "\t", verbatim=True)
        batches[name] = Batch({}, ["quantitative.csv"], [f"{name}.tsv"], ["scores.csv"])
    Manifest(None, [], True, batches).write(folder)
    return {"original": [*before], "applied": [flags, applied], "filtered": [flags, filtered]}


class CannedSkyline:
    def __init__(self, stages: dict[str, list[pd.DataFrame]]):
        self.stages = {name: list(map(pa.table, tables)) for name, tables in stages.items()}
        self.stage = self.next_stage = "original"
        self.views: dict[str | None, ElementTree.Element] = {}

    def imported(self, _: str = "") -> None:
        self.stage = self.next_stage

    def run(self, words: list[str]) -> str:
        options = dict(word.partition("=")[::2] for word in words)
        if batch := options.get("--batch-commands"):
            for line in Path(batch).read_text("utf-8").splitlines():
                self.run(shlex.split(line))
        if views := options.get("--report-add"):
            self.views |= {view.get("name"): view for view in ElementTree.parse(views).getroot()}
        if name := options.get("--report-name"):
            self.export(name, options["--report-file"])
        if copy := options.get("--out"):
            Path(copy).touch()
        if options.keys() & {"--import-annotations", "--import-peak-boundaries"}:
            self.imported()
        return ""

    def export(self, name: str, path: str, _: str = "") -> None:
        Path(path).write_bytes(self.report(self.views[name]))

    def report(self, view: ElementTree.Element) -> bytes:
        entity = view.attrib["rowsource"].rpartition(".")[2]
        rows = self.stages[self.stage][entity != "Transition"]
        if entity != "Transition" and not view.get("sublist"):
            rows = rows.group_by(["Name" if entity == "Replicate" else "Mz"]).aggregate([])
        for test in view.iter("filter"):
            mz, limit = pc.field("Mz"), float(test.attrib["operand"])
            rows = rows.filter(mz < limit if test.get("opname") == "<" else mz >= limit)
        columns = {}
        for path in (column.attrib["name"] for column in view.iter("column")):
            steps = path.replace('"', "").replace("annotation_", "").split(".")
            names = [n for n in (".".join(steps[-2:]), steps[-1]) if n in rows.column_names]
            columns[path.replace('"', "")] = rows[names[0]] if names else pa.nulls(len(rows))
        csv.write_csv(
            pa.table(columns), text := io.BytesIO(), csv.WriteOptions(quoting_style="none")
        )
        return text.getvalue()


def costs(precursors: int, runs: int, route: str) -> dict[str, Cost]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        skyline, found = CannedSkyline(analysed(precursors, runs, folder)), {}
        (document := folder / "study.sky").touch()
        window = pipes.Window(None, document, "pipe", has_json=route != "legacy")
        window.RunCommand, window.ExportReport = skyline.run, skyline.export
        window.ImportProperties = window.ImportPeakBoundaries = skyline.imported
        window.GetReportFromDefinition = lambda xml: skyline.report(
            ElementTree.XML(xml)[0]
        ).decode()
        way: dict[str, Any] = {"connection": "pipe"}
        if route == "cmd":
            way = {"document": str(document), "skyline_cmd": "SkylineCmd"}
        with window.serving(lambda name: f"{folder}/{name}"):
            for step, (options, skyline.next_stage) in STEPS.items():
                words = folder, json.dumps(way | options)
                found[step] = cost_of(sys.executable, "-P", "-c", CLIENT, *words)
                assert skyline.stage == skyline.next_stage, f"{step} imported nothing"
        return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precursors", type=int, default=2000, help="and five times as many")
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--route", action="append", choices=["json", "legacy", "cmd"])
    options = parser.parse_args()
    sizes = options.precursors, 5 * options.precursors
    further = (sizes[1] - sizes[0]) * options.runs
    print(f"{sizes[0]:,} and {sizes[1]:,} precursors in {options.runs} runs")
    print("route   step       peak GB        CPU s    bytes and CPU µs for each further result")
    for route in options.route or ["json", "legacy", "cmd"]:
        small, large = (costs(size, options.runs, route) for size in sizes)
        for step, one, other in zip(STEPS, small.values(), large.values(), strict=True):
            both = f"{one.peak_gb:6.2f}{other.peak_gb:6.2f} {one.cpu_s:6.1f}{other.cpu_s:6.1f}"
            more_bytes = (other.peak_gb - one.peak_gb) * 1e9 / further
            more_us = (other.cpu_s - one.cpu_s) * 1e6 / further
            print(f"{route:8}{step:7}{both} {more_bytes:8.0f}{more_us:6.0f}", flush=True)


if __name__ == "__main__":
    main()
