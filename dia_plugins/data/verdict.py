"""Whether a peak is usable, and why. Every table, page and filter takes this answer."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.tables import UNSEEN, Findings, Status

_MAX_ERROR = 0.5  # of a usable quantity. Beyond it, one in three is over twofold off.


class Verdict(IntEnum):
    """From the best to the worst, so that a peak of several parts has their largest."""

    DETECTED = 0
    DETECTED_WITH_FLAWS = 1
    SUITABLE = 2
    MARKED_USABLE = 3
    UNCHECKED = 4
    # Not usable, but not shown to be false either, so no filter removes them
    TOO_FEW_FOR_FDR = 5
    NOT_CURATED = 6
    NOT_SCORED = 7
    IN_DOUBT = 8
    IMPRECISE = 9
    NO_QUANTITY = 10
    TRUNCATED = 11
    SIGNAL_LOST = 12
    INCOMPLETE = 13
    # Failed
    NOT_DETECTED = 14
    NOT_SUITABLE = 15
    NOT_SEEN = 16
    MARKED_UNUSABLE = 17
    NO_PEAK = 18


Check = Bools | Floats | float  # (peak,) 1 if passed, 0 if failed, and NaN if it was not made


@dataclass(frozen=True, kw_only=True)
class Checks:
    """Detection outranks the shape, which only stands in for it where there are no q-values."""

    curated: Check = np.nan
    has_peak: Check = np.nan
    marked: Check = np.nan  # by the analyst, or a verdict read back from Skyline; outranks both
    scored: Check = np.nan  # it has not been moved off the place that its q-value is of
    detected: Check = np.nan
    decided: Check = np.nan  # the decoys can show the FDR; else the shape has to do
    sure: Check = np.nan  # that it is not another compound's
    seen: Check = np.nan
    suitable: Check = np.nan
    untruncated: Check = np.nan
    complete: Check = np.nan  # none of its usual transitions is missing
    unbroken: Check = np.nan  # the run had scans and signal while it eluted
    has_quantity: Check = np.nan
    precise: Check = np.nan

    def verdicts(self) -> Ints:
        is_open, is_undecided = np.isnan(self.marked), self.decided == 0
        by_shape = (np.isnan(self.detected) | is_undecided) & is_open
        first_that_holds = {
            Verdict.NOT_CURATED: (self.curated == 0)
            & is_open
            & ((self.detected != 1) | (self.has_peak == 0)),
            Verdict.NO_PEAK: self.has_peak == 0,
            Verdict.MARKED_UNUSABLE: self.marked == 0,
            Verdict.NOT_SCORED: (self.scored == 0) & (self.marked != 1),
            Verdict.TOO_FEW_FOR_FDR: is_undecided & is_open & np.isnan(self.suitable),
            Verdict.NOT_DETECTED: (self.detected == 0) & is_open & ~by_shape,
            Verdict.IN_DOUBT: (self.sure == 0) & is_open,
            Verdict.NOT_SEEN: by_shape & (self.seen == 0),
            Verdict.NOT_SUITABLE: by_shape & (self.suitable == 0),
            Verdict.TRUNCATED: self.untruncated == 0,
            Verdict.INCOMPLETE: self.complete == 0,
            Verdict.SIGNAL_LOST: (self.unbroken == 0) & is_open,
            Verdict.NO_QUANTITY: self.has_quantity == 0,
            Verdict.IMPRECISE: (self.precise == 0) & is_open,
            Verdict.DETECTED_WITH_FLAWS: (self.detected == 1) & (self.suitable == 0),
            Verdict.DETECTED: self.detected == 1,
            Verdict.MARKED_USABLE: self.marked == 1,
            Verdict.SUITABLE: self.suitable == 1,
        }
        holds, verdicts = list(map(np.asarray, first_that_holds.values())), list(first_that_holds)
        return np.select(holds, verdicts, Verdict.UNCHECKED).astype(np.int8)


def verdicts_of(findings: Findings) -> Ints:
    """(peak,) by all the checks that the steps have made so far."""
    peaks, confidence, quantities = findings.peaks, findings.confidence, findings.quantities
    checks = Checks(detected=peaks["input_detected"])
    if confidence is not None and findings.has_q_values:
        checks = detection_checks(confidence)
    if (decided := findings.decided_peaks) is not None:
        checks = replace(checks, marked=decided["marked"], scored=~decided["is_unscored"])
    if quantities is not None:
        checks = replace(
            checks,
            untruncated=~quantities["is_cut"],
            unbroken=~quantities["is_broken"],
            has_quantity=quantities["quantity"] > 0,
            precise=quantities["quantity_error"] <= _MAX_ERROR * quantities["quantity"],
        )
    return replace(
        checks,
        curated=peaks["status"] != Status.NOT_CURATED,
        has_peak=np.isfinite(peaks["area"]),
        sure=peaks["status"] != Status.IN_DOUBT,
        seen=~np.isin(peaks["status"], UNSEEN),
        suitable=peaks["suitable"] if findings.has_suitability else np.nan,
    ).verdicts()


def detection_checks(confidence: Records) -> Checks:
    """What rows of CONFIDENCE say of their peaks."""
    return Checks(detected=confidence["detected"], decided=~confidence["undecided"])


def is_usable(verdicts: Ints) -> Bools:
    """Whether the peaks may be used: they passed, or no step judged them."""
    return verdicts <= Verdict.UNCHECKED


def has_failed(verdicts: Ints) -> Bools:
    """The peaks that a filter may remove."""
    return verdicts >= Verdict.NOT_DETECTED
