"""A command's record in plain lines: a few for the terminal, and all for the report's folds."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

from skyline_tool.ledger import Record
from skyline_tool.web.report.headline import headline, scope_of

_HOW_TO_IMPORT = (
    "The document is unchanged. To take the results, choose Tools > SkyDIA > Apply results, or "
    "give the result folder to the command skydia apply."
)
_HOW_TO_REVIEW = (
    "The document is unchanged. Under Tools > SkyDIA, choose Review results to look and decide, "
    "then Apply results. Or give the result folder to skydia review and skydia apply."
)
_HOW_TO_ADD_DECOYS = (
    "In Skyline, import skyline/decoys.csv with File > Import > Transition List, not Assay "
    "Library. Add the iRT values if the document has a calculator, and else Skip them; Create the "
    "library. Then re-import the runs."
)
_TABLES_ALONE = "The quantities are in the folder tables."
_HOW_TO_USE_SEARCH = (
    f"{_TABLES_ALONE} To see the peaks in Skyline, add skyline/library.blib under Settings > "
    "Peptide Settings > Library (Apply results does that), add its peptides, and import the runs."
)
_CORRECTIONS = {"curves": "by curves", "constant": "by one factor"}
_ENTRAPMENT = (
    "  entrapment FDR {estimated_fdr:.2%} at a nominal {nominal:.0%} per {level} "
    "({entrapped:,} of {accepted:,})"
)


def summarise(record: Record, out: Path) -> Iterator[str]:
    """The headline, and what asks for an action."""
    figures = headline(record)
    width = max(len(one.name) for one in figures)
    yield from filter(None, [scope_of(record)])
    for name, after, before, remark in figures:
        change = f"{before} before, {after} after" if before else after
        yield f"  {name:<{width}}  {change}" + f" ({remark})" * bool(remark)
    yield from (f"Warning: {text}" for text in record["warnings"])
    yield f"Results: {out.resolve()}"
    further = len(record["notes"]) - len(record["warnings"]) + len(record["skipped"])
    yield "Start with report.html there." + f" It has further notes: {further}." * bool(further)
    yield next_step(record)


def next_step(record: Record) -> str:
    if record["command"] == "library":
        return _how_to_use_library(record)
    if record["command"] == "search" and not record["search"]["runs_in_document"]:
        return _HOW_TO_USE_SEARCH if record["counts"]["library_spectra"] else _TABLES_ALONE
    if record["command"] == "decoys":
        return _HOW_TO_ADD_DECOYS
    return _HOW_TO_REVIEW if "review" in record else _HOW_TO_IMPORT


def findings(record: Record) -> Iterator[str]:
    """What was found and changed. Details are indented."""
    counts = record["counts"]
    if record["command"] == "decoys":
        peptides, transitions = counts["decoy_peptides"], counts["decoy_transitions"]
        yield f"Decoy peptides: {peptides:,}. Transitions: {transitions:,}."
    elif record["command"] == "library":
        yield from _library(record)
    else:
        yield from _search(record)
        yield f"Analytes: {counts['analytes']:,}. Runs: {counts['runs']:,}. Of the targets:"
        yield from _curation(record)
        yield from _scoring(record)
        yield from _usable(counts)
        yield from _normalization(record)


def _search(record: Record) -> Iterator[str]:
    if not (found := record.get("search")):
        return
    yield f"Searched for {record['counts']['precursors_searched']:,} precursors. In the median run:"
    measures = (
        ("MS2 tolerance", "ms2_tolerance_ppm", "ppm"),
        ("MS1 tolerance", "ms1_tolerance_ppm", "ppm"),
        ("peak width", "peak_fwhm_s", "s"),
    )
    known = (
        (what, [run[n] for run in found["runs"] if n in run], unit) for what, n, unit in measures
    )
    yield "  " + ", ".join(f"{what} {median(own):.1f} {unit}" for what, own, unit in known if own)


def _curation(record: Record) -> Iterator[str]:
    counts, steps = record["counts"], record["settings"].get("curation", {}).get("steps", ())
    peaks = counts["target_peaks"]
    if "transitions" in steps:
        dropped = counts["target_transitions_dropped"]
        yield f"  {sum(dropped.values()):,} of {counts['target_transitions']:,} transitions dropped"
        yield from (f"    {count:,} for {reason}" for reason, count in dropped.items())
    if "boundaries" in steps:
        statuses = counts["target_peaks_by_status"]
        absent = statuses.get("expected time", 0)
        if record.get("search", {}).get("runs_in_document", True):
            yield f"  {counts['target_peaks_moved']:,} of {peaks:,} peaks moved"
        yield f"  {absent:,} peaks not seen, and integrated at their expected time"
        if doubtful := statuses.get("left in doubt"):
            yield f"  {doubtful:,} strong peaks left in doubt: they may be another compound's"
    if "suitability" in steps:
        fdr = record["calibration"]["estimated_fdr"]
        error = "" if fdr is None else f", at an estimated FDR of {fdr:.2%}"
        yield f"  {counts['target_peaks_suitable']:,} of {peaks:,} peaks are suitable{error}"
    if series := counts.get("series"):
        better, worse = counts["series_better"], counts["series_worse"]
        yield f"  {series:,} curves and sets of repeats: {better:,} got better, {worse:,} worse"


def _scoring(record: Record) -> Iterator[str]:
    counts = record["counts"]
    if found := record.get("scoring"):
        rate = f"{100 * record['settings']['scoring']['fdr']:g}% FDR"
        peaks, precursors, peptides = (
            found[f"target_{level}_at_fdr"] for level in ("peaks", "precursors", "peptides")
        )
        share = f"{peaks:,} of {counts['target_peaks']:,}"
        yield f"  {share} peaks at {rate} in their run ({found['classifier']})"
        yield from (_pi0(one) for one in found["pi0"] if one["level"].startswith("peak"))
        yield f"  {precursors:,} precursors and {peptides:,} peptides at {rate} over the study"
        yield from (_ENTRAPMENT.format(**check) for check in found.get("entrapment", ()))


def _pi0(used: Record) -> str:
    kind = f"{used['label']} {used['level'].replace('peak', 'peaks')}".strip()
    floor = f" (the floor in {used['at_floor']:,} of {used['estimates']:,} runs)"
    return f"    pi0 of {kind}: {used['value']:.2f}" + floor * bool(used["at_floor"])


def _usable(counts: Record) -> Iterator[str]:
    yield f"  {counts['target_peaks_usable']:,} of {counts['target_peaks']:,} peaks are usable"
    if removed := counts.get("target_peaks_removed_by_filter"):
        yield f"    applying the results with the filter would remove {removed:,} peaks"
    if "library_spectra" in counts:
        yield f"  {counts['protein_groups_quantified']:,} protein groups quantified"
        yield f"  {counts['library_spectra']:,} spectra in the refined library"


def _normalization(record: Record) -> Iterator[str]:
    if not (found := record.get("normalization")):
        return
    runs = found["runs_by_correction"]
    done = [f"{runs[kind]:,} {how}" for kind, how in _CORRECTIONS.items() if kind in runs]
    if done:
        yield f"  runs normalized ({found['method']}): {', '.join(done)}"
        share = f"{found['precursors_unchanged']:,} of {found['precursors']:,}"
        yield f"    {share} precursors taken as unchanged ({found['unchanged']})"
    else:
        yield "  no run was scaled" + f": {found['not_scaled']}" * bool(found["not_scaled"])
    for variable, count in list(found["ranked_first"].items())[:1]:
        yield f"    the strongest bias is {variable.replace('_', ' ')}, in {count:,} of the runs"
    steps = {one["step"]: one["held_out_cvs"] for one in found["batch_steps"] if one["kept"]}
    for step, (without, with_it) in steps.items():
        what = (
            f"{found['batches']:,} batches ({found['batch_source']})" if step == "batches" else step
        )
        check = f": CV of held-out runs {without:.1%} to {with_it:.1%}" if without else ""
        yield f"  {what} corrected{check}"
    if (done or steps) and (before := found["median_cv_before"]) is not None:
        yield f"    median CV {before:.1%} before, {found['median_cv_after']:.1%} after"


def _library(record: Record) -> Iterator[str]:
    counts, explained = record["counts"], record["ion_current_explained"]
    yield "Runs: {runs:,}. Windows: {windows:,}. Slices: {slices:,}.".format(**counts)
    yield (
        "  {components:,} components, {components_unimodal:,} of them unimodal and "
        "{components_with_precursor:,} with a likely precursor"
    ).format(**counts)
    shares = [
        f"{share:.1%} in {ms.upper()}" for ms, share in explained.items() if share is not None
    ]
    if shares:
        yield f"  ion current explained: {', '.join(shares)}"
    if "library_precursors" in counts:
        yield (
            "  {library_precursors:,} precursors in the library at {rate:g}% FDR, of "
            "{library_peptides:,} peptides and {library_proteins:,} proteins"
        ).format(**counts, rate=100 * record["settings"]["library"]["fdr"])
    if "peptides_at_fdr" in counts and counts["library_precursors"]:
        yield (
            "  {peptides_at_fdr:,} peptides and {protein_groups_at_fdr:,} protein groups pass that "
            "FDR at their own level"
        ).format(**counts)
        yield "  {library_precursors_without_component:,} precursors are in no component".format(
            **counts
        )
    if "scrambled_precursors" in counts:
        yield f"  {counts['scrambled_precursors']:,} precursors from the scrambled proteome"


def _how_to_use_library(record: Record) -> str:
    if record["counts"].get("library_precursors"):
        return (
            "In Skyline, add skyline/library.blib under Settings > Peptide Settings > Library, or "
            "import skyline/assays.csv with File > Import > Transition List: Skip its iRT values, "
            "which are minutes, and Create the library. Assay Library needs iRT standards."
        )
    return "The folder spectra has the components as mzML and MGF, for any search engine."
