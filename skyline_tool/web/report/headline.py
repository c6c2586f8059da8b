"""The few figures that open the report and the summary in the terminal."""

from collections.abc import Iterator
from typing import NamedTuple

from skyline_tool.ledger import Record

_SERIES = {"curve error": "Median curve error", "CV": "Median CV of repeats"}


class Figure(NamedTuple):
    name: str
    after: str
    before: str = ""  # where the input has one
    remark: str = ""


def scope_of(record: Record) -> str:
    counts = record["counts"]
    analytes = "Analytes, with the decoys" if counts.get("decoy_peaks") else "Analytes"
    sizes = {analytes: "analytes", "Runs": "runs", "Windows": "windows"}
    return " ".join(f"{name}: {counts[key]:,}." for name, key in sizes.items() if key in counts)


def headline(record: Record) -> list[Figure]:
    counts = record["counts"]
    if record["command"] == "decoys":
        return [
            Figure(f"Decoy {n}", f"{counts[f'decoy_{n}']:,}") for n in ("peptides", "transitions")
        ]
    if record["command"] == "library":
        return list(_library(record))
    return [*_usable(record), *_curation(record), *_precision(record), *_review(record)]


def _usable(record: Record) -> Iterator[Figure]:
    counts, scoring = record["counts"], record.get("scoring")
    rate = scoring and f"{100 * record['settings']['scoring']['fdr']:g}% FDR"
    how = f", at {rate}" if scoring else ", by shape" * ("target_peaks_suitable" in counts)
    if scoring and scoring.get("target_peaks_undecided"):
        how += " or by shape"
    if "input_fdr" in record:
        how = f", at the document's {100 * record['input_fdr']:g}% FDR"
    usable = f"{counts['target_peaks_usable']:,}"
    yield Figure("Usable peaks", usable, remark=f"of {counts['target_peaks']:,}{how}")
    if scoring:
        found = f"{scoring['target_precursors_at_fdr']:,}"
        yield Figure("Precursors identified", found, remark=f"at {rate} over the study")


def _curation(record: Record) -> Iterator[Figure]:
    """A search without a document has no input to compare with."""
    counts, steps = record["counts"], record["settings"].get("curation", {}).get("steps", ())
    if not record.get("search", {}).get("runs_in_document", True):
        groups = f"{counts['protein_groups_quantified']:,}"
        yield Figure("Protein groups quantified", groups)
        return
    if "suitability" in steps and steps[1:] and "target_peaks_good_after" in counts:
        after, before = (f"{counts[f'target_peaks_good_{when}']:,}" for when in ("after", "before"))
        yield Figure("Well-formed peaks", after, before, "by SkyDIA's own score")
    if "boundaries" in steps:
        moved = f"{counts['target_peaks_moved']:,}"
        yield Figure("Peaks moved", moved, remark="to another place")
    if "transitions" in steps:
        used = (f"{counts[f'target_transitions_used_{when}']:,}" for when in ("after", "before"))
        yield Figure("Transitions in use", *used)


def _precision(record: Record) -> Iterator[Figure]:
    for measure, own in record.get("performance", {}).items():
        after, before = (f"{own[f'median_{when}']:.1f}%" for when in ("after", "before"))
        yield Figure(_SERIES[measure], after, before, f"in {own['series']:,} series")
    found = record.get("normalization")
    if found and is_corrected(found) and found["median_cv_before"] is not None:
        after, before = (f"{found[f'median_cv_{when}']:.1%}" for when in ("after", "before"))
        yield Figure("Median CV of all runs", after, before, "by normalization")


def is_corrected(normalization: Record) -> bool:
    is_scaled = {"curves", "constant"} & {*normalization["runs_by_correction"]}
    return bool(is_scaled) or any(step["kept"] for step in normalization["batch_steps"])


def _review(record: Record) -> Iterator[Figure]:
    if "peaks_decided" in (review := record.get("review", {})):
        ions = f"and {review['transitions_decided']:,} transitions"
        yield Figure("Peaks decided in review", f"{review['peaks_decided']:,}", remark=ions)


def _library(record: Record) -> Iterator[Figure]:
    counts = record["counts"]
    if "library_precursors" in counts:
        rate = f"at {100 * record['settings']['library']['fdr']:g}% FDR"
        yield Figure("Precursors in the library", f"{counts['library_precursors']:,}", remark=rate)
        yield Figure("Their proteins", f"{counts['library_proteins']:,}")
    if "scrambled_precursors" in counts:
        yield Figure("From the scrambled proteome", f"{counts['scrambled_precursors']:,}")
    yield Figure("Components", f"{counts['components']:,}")
    if (share := record["ion_current_explained"].get("ms2")) is not None:
        yield Figure("MS2 ion current explained", f"{share:.1%}")
