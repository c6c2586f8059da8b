"""A tool folder, read and started by the rules of Skyline's tool installer."""

import re
from xml.etree import ElementTree


def properties(path):
    lines = re.sub(r"\\\n\s*", "", path.read_text("ascii")).splitlines()
    pairs = (line.split("=", 1) for line in lines if line and not line.startswith("#"))
    return {key.strip(): re.sub(r"\\(.)", r"\1", value.strip()) for key, value in pairs}


def menu_items(tool):
    """By their titles in the sub-menu."""
    paths = [path for path in sorted(tool.glob("tool-inf/*.properties")) if path.stem != "info"]
    items = {item["Title"].removeprefix("SkyDIA\\"): item for item in map(properties, paths)}
    assert len(items) == len(paths)
    return items


def reports(tool):
    files = tool.glob("tool-inf/*.skyr")
    return {view.get("name"): view for file in files for view in ElementTree.parse(file).getroot()}


def expand(item, **macros):
    """Plain text takes each macro's place, with no quoting. An unknown one stops the launch."""
    return re.sub(r"\$\((\w+)\)", lambda found: str(macros[found[1]]), item["Arguments"])


def report_file_name(item):
    return re.sub(r"[ \\]", "_", f"{item['Title']}_{item['InputReportName']}.csv")


def not_found(result, *annotations):
    """Skyline heads a column that it cannot resolve with its path."""
    paths = (f'Results!*.Value.{result}"annotation_{name}"' for name in annotations)
    return {path: f"#COLUMN {path} NOT FOUND#" for path in paths}


def export(name, table):
    """What the named report would hold for the document of a simulated chromatogram report."""
    if name == "SkyDIA_Transitions":
        return table.loc[:, :"LibraryIntensity"].drop_duplicates()
    if name == "SkyDIA_Chromatograms_5":
        replicate = "PrecursorResult.PeptideResult.ResultFile.Replicate."
        others = {"StandardType": "", "SampleType": "Unknown", "ExplicitRetentionTime": ""}
        others |= {"AnalyteConcentration": "", "SampleDilutionFactor": 1, "BatchName": ""}
        others |= not_found(replicate, "Condition", "BioReplicate") | {"DetectionZScore": "#N/A"}
    else:
        assert name == "SkyDIA_Areas_4"
        keys = [*table.loc[:, :"PrecursorMz"], "ReplicateName", "FileName", "FilePath"]
        table = table.groupby([*keys, "PrecursorResultLocator"], as_index=False).agg(
            TotalAreaFragment=("Area", "sum"), BestRetentionTime=("MinStartTime", "first")
        )
        others = {"TotalAreaMs1": "#N/A"} | not_found("", "SkyDIA_Suitable", "SkyDIA_Usable")
    bare = table.PeptideModifiedSequence.str.replace(r"\[.*?\]", "", regex=True)
    names = {"Peptide": bare, "MoleculeName": "pep_" + bare, "ResultFile": table.FilePath}
    return table.assign(**names, **others, DetectionQValue="#N/A", OptStep=0)
