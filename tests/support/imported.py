"""What a document should hold after an import, and after its undoing."""

import pytest


def located(table, results):
    key = [
        "ProteinName",
        "PeptideModifiedSequence",
        "PrecursorCharge",
        "IsotopeLabelType",
        "IsDecoy",
        "ReplicateName",
    ]
    return results.peaks.merge(table[[*key, "PrecursorResultLocator"]].drop_duplicates(), on=key)


def assert_imported(table, results, after):
    peaks = located(table, results)
    assert len(peaks) == len(after.peaks)
    for row in peaks.itertuples():
        assert after.peaks[row.PrecursorResultLocator] == pytest.approx(
            (row.MinStartTime, row.MaxEndTime)
        )


def assert_restored(before, undone):
    assert undone.quantitative == before.quantitative
    assert undone.annotations == {}
    for locator, peak in before.peaks.items():
        assert undone.peaks[locator] == pytest.approx(peak)
