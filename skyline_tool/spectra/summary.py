"""The record of `skydia library` in a few plain lines."""

from collections.abc import Iterator

from skyline_tool.api import Record


def library_lines(record: Record) -> Iterator[str]:
    counts, explained = record["counts"], record["ion_current_explained"]
    yield "Runs: {runs:,}. Windows: {windows:,}. Slices: {slices:,}.".format(**counts)
    yield (
        "  {components:,} components, {components_unimodal:,} of them unimodal and "
        "{components_with_precursor:,} with a precursor"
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
    if "scrambled_precursors" in counts:
        yield f"  {counts['scrambled_precursors']:,} precursors from the scrambled proteome"


def how_to_use_library(record: Record) -> str:
    if record["counts"].get("library_precursors"):
        return (
            "In Skyline, add skyline/library.blib under Settings > Peptide Settings > Library, or "
            "import skyline/assays.csv with File > Import > Assay Library."
        )
    return "The folder spectra has the components as mzML and MGF, for any search engine."
