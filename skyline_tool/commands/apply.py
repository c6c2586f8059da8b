"""The public call that changes a document."""

from collections.abc import Iterator
from pathlib import Path

from skyline_tool.formats.paths import AnyPath
from skyline_tool.ledger import Record


def apply(
    results: AnyPath,
    *,
    document: AnyPath | None = None,
    out: AnyPath | None = None,
    filtered: bool = False,
    undo: bool = False,
    renamed: bool = False,
    connection: str | None = None,
    skyline_cmd: AnyPath | None = None,
    progress: bool = False,
) -> Record:
    """Import a result folder into the open document, or into a copy of `document`, and verify it.

    What was decided in review is brought into the folder's files first, if it is not there yet.
    Returns the changed document's path and the number of rows verified in each file. Where no
    Skyline can be reached, the InputError has the menu steps. See docs/reference/skyline.md.

    Args:
        results: The folder of an analysis.
        document: A saved .sky file, of which a copy is changed.
        out: Where that copy goes.
        filtered: Whether to remove the peaks that are not usable.
        undo: Whether to take back the last analysis that the document shows.
        renamed: Whether to accept a document of another name than the analysed one.
        connection: The pipe of a running Skyline.
        skyline_cmd: The path of SkylineCmd, if it is not found.
        progress: Whether to print progress.
    """
    from skyline_tool.exports.folder import mend
    from skyline_tool.formats.decisions import FILE_NAME
    from skyline_tool.progress import Progress
    from skyline_tool.skyline.applying import analysis_folder, apply_results
    from skyline_tool.skyline.reaching import Request

    def full(path: AnyPath | None) -> Path | None:
        """Skyline has a working folder of its own."""
        return Path(path).absolute() if path else None

    request = Request(
        results=Path(results).absolute(),
        document=full(document),
        out=full(out),
        connection=connection,
        skyline_cmd=Path(skyline_cmd) if skyline_cmd else None,
        filtered=filtered,
        undo=undo,
        renamed=renamed,
        progress=Progress(progress),
    )
    mend(request.results)
    folder = analysis_folder(request.results)
    if undo or not folder or not (folder / FILE_NAME).is_file():
        return apply_results(request)
    from skyline_tool.commands.steps.updating import up_to_date

    with up_to_date(folder, request.progress):
        return apply_results(request)


def summarise(record: Record) -> Iterator[str]:
    yield from (f"  {rows:,} rows of {name} verified" for name, rows in record["verified"].items())
    yield from (f"Skipped: {count:,} {what}" for what, count in record["skipped"].items())
    yield from (f"Note: {note}" for note in record["notes"])
    done = "Undone" if record["undone"] else "Applied"
    if record["is_copy"]:
        yield f"{done} in a copy: {record['document']}. Open it in Skyline."
    else:
        yield f"{done} in the open document. Save it to keep the changes."
