"""What a normalization did, in a few plain lines."""

from collections.abc import Iterator

from skyline_tool.api import Record

_CORRECTIONS = {"curves": "by curves", "constant": "by one factor"}


def normalization_lines(record: Record) -> Iterator[str]:
    """Nothing if the record has no normalization. Details are indented."""
    if not (found := record.get("normalization")):
        return
    runs = found["runs_by_correction"]
    done = [f"{runs[kind]:,} {how}" for kind, how in _CORRECTIONS.items() if kind in runs]
    if not done:
        yield "  no run was normalized"
        return
    yield f"  runs normalized ({found['method']}): {', '.join(done)}"
    share = f"{found['precursors_unchanged']:,} of {found['precursors']:,}"
    yield f"    {share} precursors taken as unchanged ({found['unchanged']})"
    for variable, count in list(found["ranked_first"].items())[:1]:
        yield f"    the strongest bias is {variable}, first in {count:,} of the runs"
    if (before := found["median_cv_before"]) is not None:
        yield f"    median CV {before:.1%} before, {found['median_cv_after']:.1%} after"
    yield from (f"Warning: {warning}" for warning in found["warnings"])
