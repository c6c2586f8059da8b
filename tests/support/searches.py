"""Tiny studies to search, with their libraries and documents, and results beside the truth."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from xml.etree.ElementTree import ElementTree

import numpy as np
import pandas as pd
from dia_studies import mzxml
from documents import document_xml
from studies import Results

import skyline_tool
from dia_plugins.simulation.dia_library import simulate_library
from dia_plugins.simulation.dia_runs import Acquisition, DiaStudy, simulate_runs
from skyline_tool.exports.simulated import write_library_tsv

SMALL = {
    **{"runs": 3, "gradient_s": 90.0, "fwhm_s": 6.0, "drift_s": 2.0, "heights": (150.0, 2e4)},
    **{"per_minute": 32.0, "absent_per_minute": 8.0, "follows_sequence": True},
    **{"noise_peaks": 60, "absent_proteins": 5},
}
SETTINGS = '[scoring]\nclassifier = "linear"\nfdr = 0.05\n'
LABEL_DA = {"K": 8.014199, "R": 10.008269}
KEY = ["PeptideModifiedSequence", "PrecursorCharge"]
HEAVY_HEIGHT = 3000.0


@cache
def small(**changes):
    return simulate_runs(Acquisition(**SMALL | changes))


def name_of(one):
    marked = zip(one.residues, one.modifications, strict=True)
    return "".join(letter + (f"[{mass:+.6f}]" if mass else "") for letter, mass in marked)


def write_run(scans, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(mzxml(scans))
    return path


@dataclass
class Written:
    """A study as files."""

    study: DiaStudy
    folder: Path
    runs: list[Path]

    @classmethod
    def of(cls, study, folder, scans=DiaStudy.scans):
        """`scans` gives those of a study's run."""
        numbers = range(study.design.runs)
        runs = [write_run(scans(study, n), folder / f"run{n + 1}.mzXML") for n in numbers]
        written = cls(study, folder, runs)
        write_library_tsv(simulate_library(study), written.library)
        written.fasta.write_text("".join(f">{n}\n{own}\n" for n, own in study.proteins.items()))
        return written

    @property
    def library(self):
        return self.folder / "library.tsv"

    @property
    def fasta(self):
        return self.folder / "proteins.fasta"

    def search(self, folder, runs=None, settings="", **options):
        """Into folder/out; for the study's library unless something else is given."""
        if not options.keys() & {"library", "fasta", "document"}:
            options["library"] = self.library
        settings = write_settings(folder, settings)
        record = skyline_tool.search(
            runs or self.runs, folder / "out", settings=settings, **options
        )
        assert not any("fault" in why for why in record["skipped"]), record["skipped"]
        return Results(folder / "out")

    def beside_truth(self, results):
        """The targets' peaks, with `apex_min` and `amount` where something was planted."""
        truth = pd.DataFrame(
            [
                (name_of(one), one.charge, f"run{run + 1}", apex_s / 60, amount * one.fwhm_s)
                for one in self.study.planted
                for run, (apex_s, amount) in enumerate(zip(one.apexes_s, one.amounts, strict=True))
            ],
            columns=[*KEY, "run", "apex_min", "amount"],
        )
        peaks = results.peaks.query("not IsDecoy")
        peaks = peaks.assign(run=peaks.FileName.str.partition(".")[0])
        peaks = peaks.drop_duplicates([*KEY, "IsotopeLabelType", "ReplicateName"])
        peaks = peaks.merge(truth, "left")
        return peaks.assign(is_right=peaks.apex_min.between(peaks.MinStartTime, peaks.MaxEndTime))

    def assert_found(self, results, share=0.9, runs=None, right=0.92):
        """That share of the planted peaks is detected where it elutes, and little else is."""
        detected = self.beside_truth(results).query("Detected and IsotopeLabelType == 'light'")
        planted = len(self.study.planted) * (runs or len(self.runs))
        assert detected.is_right.sum() >= share * planted, (detected.is_right.sum(), planted)
        assert detected.is_right.mean() >= right, detected.is_right.mean()


def log2_errors(peaks):
    """Of the usable quantities, once each precursor's own response is taken out."""
    peaks = peaks.query("Usable and amount > 0")
    ratios = np.log2(peaks.Quantity / peaks.amount)
    return abs(ratios - ratios.groupby([peaks[name] for name in KEY]).transform("mean"))


def write_settings(folder, more=""):
    folder.mkdir(parents=True, exist_ok=True)
    (path := folder / "settings.toml").write_text(SETTINGS + more)
    return path


def tables(results):
    return {
        p.relative_to(results.folder): p.read_bytes() for p in results.folder.glob("*/**/*.?sv")
    }


def _heavy(entry):
    """With a label on its last residue."""
    one, gain_da = entry.precursor, LABEL_DA[entry.precursor.residues[-1]]
    masses = (*one.modifications[:-1], gain_da)
    ions = [f._replace(mz=f.mz + (f.series == "y") * gain_da / f.charge) for f in entry.fragments]
    return entry._replace(
        precursor=one._replace(modifications=masses, mz=one.mz + gain_da / one.charge),
        fragments=ions,
    )


def with_standards(study):
    """Each planted precursor gets a heavy one, of the same amount in all runs."""
    entries = {one.precursor[:3]: one for one in simulate_library(study, intensity_error=0)}
    standards = []
    for one in study.planted:
        heavy = _heavy(entries[one[:3]])
        standard = one._replace(
            **heavy.precursor._asdict(),
            amounts=np.full(study.design.runs, HEAVY_HEIGHT),
            fragments=np.array([(ion.mz, ion.intensity) for ion in heavy.fragments]),
            envelope=one.envelope + np.array([heavy.precursor.mz - one.mz, 0]),
        )
        standards.append(standard)
    return replace(study, unknown=[*study.unknown, *standards])


def targets_of(study, heavy=False):
    """A document's report. Skyline's peaks are right in run 1, and 25 s off in the others."""
    apexes_s = {one[:3]: one.apexes_s for one in (*study.planted, *study.absent)}
    rows = [
        {"PeptideModifiedSequence": name_of(light.precursor), "IsotopeLabelType": label}
        | _of_precursor(entry)
        | _of_ion(ion)
        | _of_run(run, apex_s if not run else apex_s + np.copysign(25, 45 - apex_s))
        for light in simulate_library(study, fragments=6)
        for label, entry in (("light", light), ("heavy", _heavy(light)))[: 1 + heavy]
        for ion in entry.fragments
        for run, apex_s in enumerate(apexes_s[light.precursor[:3]])
    ]
    lists = {"InterpolatedTimes": f"0,{study.design.gradient_s / 60}"}
    lists["InterpolatedIntensities"] = "0,0"
    alike = {"IsDecoy": False, "Quantitative": True, "UserSetTotal": "FALSE", "Area": 1.0}
    return located(pd.DataFrame(rows).assign(**lists, **alike, PredictedRetentionTime=np.nan))


def _of_precursor(entry):
    return {
        "ProteinName": entry.proteins[0],
        "ModifiedSequence": name_of(entry.precursor),
        "PrecursorCharge": entry.precursor.charge,
        "PrecursorMz": round(entry.precursor.mz, 6),
    }


def _of_ion(ion):
    return {
        "FragmentIon": f"{ion.series}{ion.ordinal}",
        "ProductCharge": ion.charge,
        "ProductMz": round(ion.mz, 6),
        "LibraryIntensity": ion.intensity,
    }


def _of_run(run, apex_s):
    return {
        "ReplicateName": f"Sample {run + 1}",
        "FileName": f"run{run + 1}.raw",
        "FilePath": f"D:\\data\\run{run + 1}.raw",
        "MinStartTime": round((apex_s - 6) / 60, 4),
        "MaxEndTime": round((apex_s + 8) / 60, 4),
    }


def located(table):
    """With Skyline's locators."""

    def signs(charges):
        return charges.map(lambda charge: "+" * charge)

    label = table.IsotopeLabelType + signs(table.PrecursorCharge)
    stem = "/" + table.ProteinName + "/" + table.PeptideModifiedSequence + "/" + label + "/"
    return table.assign(
        TransitionLocator="Transition:" + stem + table.FragmentIon + signs(table.ProductCharge),
        PrecursorResultLocator="PrecursorResult:" + stem + table.ReplicateName,
    )


def save_targets(table, path, results=True, edit=lambda root: None):
    """A .sky file alone, with no chromatograms beside it."""
    root = document_xml(table, table[["ReplicateName", "FilePath"]].drop_duplicates(), False)
    for parent in [] if results else list(root.iter()):
        parent[:] = [one for one in parent if not one.tag.endswith("_results")]
    edit(root)
    ElementTree(root).write(path, "utf-8", xml_declaration=True)
    return path
