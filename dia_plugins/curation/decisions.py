"""Lay the analyst's decisions over the findings, and carry drawn boundaries to the other runs.

This comes after all scoring, so no decision reaches a q-value: neither its own peak's, nor through
the classifier another's. A q-value stays while the boundaries hold the apex that was scored, and is
taken away where they do not. It stays away if such boundaries come back through the document, where
they have led a new analysis to the same place.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.chromatograms import Calibrated, Calibration, fwhm_for
from dia_plugins.curation.analyte import measure_block
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.curation.suitability import Cutoff, gated_scores
from dia_plugins.data.arrays import Bools, Floats, Records
from dia_plugins.data.blocks import Analyte, packed, view_of
from dia_plugins.data.compiled import compiled, where
from dia_plugins.data.mapping import guarded
from dia_plugins.data.tables import (
    DECIDED,
    Decision,
    Findings,
    Reason,
    Status,
    blank,
    declare,
)
from dia_plugins.data.traces import Traces, pairs
from dia_plugins.peaks.baselines import clean
from dia_plugins.peaks.integration import SAME_TIME_MIN
from dia_plugins.peaks.outlines import Elution, summed
from dia_plugins.peaks.sampling import usable_fragments
from dia_plugins.peaks.tuning import STRONG_SNR

_OF_THE_PLACE = "score", "error_probability", "run_q", "run_peptide_q", "run_protein_q"

# Decisions hold their outcome, and not only a word, so that they mean the same in a new analysis.
OF_RUN = declare(
    decision=np.int8,
    was_changed=bool,
    bounds_min=(float, 2),
    is_other_peak=bool,  # drawn away from the apex that the analysis had
)
OF_TRANSITION = declare(decision=np.int8, was_changed=bool, quantitative=bool)


def snapped(traces: Traces, bounds_min: Floats) -> Floats:
    """(run, 2) on the nearest points, as Skyline has them; NaN outside the chromatogram."""
    start_min, end_min = (bounds_min[:, [side]].copy() for side in (0, 1))
    boundary_indices = traces.boundary_indices(start_min, end_min)[:, 0]
    return np.where(boundary_indices >= 0, traces.time_at(boundary_indices), np.nan)


def spread_bounds(traces: Traces, calibration: Calibration, run: int, bounds_min: Floats) -> Floats:
    """(run, 2) the same stretch on the common time scale. `run` counts along the traces.

    The alignment errs by a part of a peak's width. So where both runs have a strong apex within
    the stretch, it is shifted to hold them alike. Noise never shifts it, which would add area.
    """
    alignment, runs = calibration.alignment, traces.runs
    middle_min = alignment.to_common(runs[[run]], np.array([[bounds_min.mean()]])).item()
    shifts_min = alignment.to_runs(runs, middle_min)
    spread_min = bounds_min + (shifts_min - shifts_min[run])[:, None]
    offsets_min = _strong_apexes_min(traces, calibration, spread_min) - spread_min[:, 0]
    return snapped(traces, spread_min + np.nan_to_num(offsets_min - offsets_min[run])[:, None])


@compiled
def _elution(traces: Analyte, calibration: Calibrated) -> Elution:
    signal = clean(traces, fwhm_for(calibration, traces))
    kept = where(usable_fragments(traces, traces.quantitative))
    return summed(signal, traces.points, kept, np.arange(len(traces.is_heavy)))


def _strong_apexes_min(traces: Traces, calibration: Calibration, bounds_min: Floats) -> Floats:
    """(run,) NaN where the highest point is weak, or is only the flank of a peak outside."""
    total, noise, *_ = _elution(view_of(traces), calibration.arrays)
    (start, end), points = traces.point_at(bounds_min).round().T, np.arange(total.shape[1])
    inside = np.where((points >= start[:, None]) & (points <= end[:, None]), total, 0)
    apex = inside.argmax(1)
    is_maximum = (apex > start) & (apex < end) & (inside.max(1) >= STRONG_SNR * noise)
    return np.where(is_maximum, traces.time_at(apex), np.nan)


class Decisions(NamedTuple):
    """On one analyte, along the axes of its Traces."""

    runs: Records  # of OF_RUN
    marked: Floats  # (run, label) as in DECIDED
    transitions: Records  # of OF_TRANSITION

    @classmethod
    def none(cls, traces: Traces) -> "Decisions":
        runs, transitions = blank(OF_RUN, len(traces.runs)), blank(OF_TRANSITION, len(traces.ions))
        return cls(runs, np.full(traces.start_min.shape, np.nan), transitions)


class Overlaid(NamedTuple):
    findings: Findings
    overruled: int  # decided peaks that have since been set by hand in Skyline, or cannot be moved


def bounds_of(traces: Traces, peaks: Records | None = None) -> Floats:
    """(run, label, 2) the boundaries of an analyte's rows of PEAK, or else the input's."""
    bounds_min = np.stack([traces.start_min, traces.end_min], -1)
    if peaks is not None:
        bounds_min[traces.has_chromatogram] = np.stack([peaks["start_min"], peaks["end_min"]], -1)
    bounds_min[~traces.has_chromatogram] = np.nan
    return bounds_min


def shared_bounds(bounds_min: Floats) -> Floats:
    """(run, 2) those of the first label that has a peak, which a boundary row would give all."""
    return bounds_min[np.arange(len(bounds_min)), np.isfinite(bounds_min[..., 0]).argmax(1)]


def are_same(one_min: Floats, other_min: Floats) -> Bools:
    """Of pairs of boundaries, along the last axis. No peak is the same as no peak."""
    are_near = np.isclose(one_min, other_min, 0, SAME_TIME_MIN, equal_nan=True)
    return np.logical_and.reduce(are_near, -1)


def has_led(traces: Traces, decided: Records) -> Bools:
    """(run,) whether the input already had the other peak that the analyst once drew."""
    start_min, end_min = shared_bounds(bounds_of(traces)).T
    drawn_start_min, drawn_end_min = decided["bounds_min"].T
    return decided["is_other_peak"] & (start_min < drawn_end_min) & (drawn_start_min < end_min)


@dataclass(frozen=True)
class Overlay:
    calibration: Calibration
    settings: CurationSettings
    cutoff: Cutoff | None

    def apply(
        self, analytes: Sequence[Traces], findings: Findings, decisions: Mapping[int, Decisions]
    ) -> Overlaid:
        confidence, faults, overruled = findings.confidence, dict[int, str](), 0
        findings = findings._replace(
            peaks=findings.peaks.copy(),
            transitions=findings.transitions.copy(),
            confidence=None if confidence is None else confidence.copy(),
            decided_peaks=blank(DECIDED, len(findings.peaks)),
            decided_transitions=blank(DECIDED, len(findings.transitions)),
        )
        for number, own in decisions.items():
            with guarded(number, faults):
                overruled += self._decide(analytes[number], findings.of_analyte(number), own)
        return Overlaid(findings.leaving_alone(faults), overruled)

    def locked_runs(self, traces: Traces, peaks: Records) -> Bools:
        """(run,) whose peak only Skyline can move: set by hand there, or with labels apart."""
        is_apart = (peaks["status"] == Status.LABELS_APART).any()
        return (traces.set_by_hand & self.settings.keep_manual_peaks) | is_apart

    def _decide(self, traces: Traces, own: Findings, decisions: Decisions) -> int:
        """In place. Returns how many decisions were overruled."""
        assert own.decided_peaks is not None
        (runs, labels), decided = pairs(traces.has_chromatogram), own.decided_peaks
        proposed, is_locked = bounds_of(traces, own.peaks), self.locked_runs(traces, own.peaks)
        wanted = _wanted_bounds(traces, proposed, decisions.runs)
        moves = ~are_same(wanted, proposed).all(1)
        holds = ~(moves & is_locked)
        decided["decision"] = (decisions.runs["decision"] * holds)[runs]
        decided["was_changed"] = ((decisions.runs["was_changed"] | moves) & ~is_locked)[runs]
        decided["marked"] = np.where(holds[runs], decisions.marked[runs, labels], np.nan)

        is_reflagged, moved = _set_flags(own, decisions.transitions), (moves & holds)[runs]
        before, peaks, changed = own.peaks.copy(), own.peaks, moved | is_reflagged
        if changed.any():
            peaks["start_min"][moved], peaks["end_min"][moved] = wanted[runs, labels][moved].T
            peaks["status"][moved] = Status.SET_IN_REVIEW
            self._measure(traces, own, moved, changed)
        is_held = (peaks["start_min"] <= before["apex_min"]) & (
            before["apex_min"] <= peaks["end_min"]
        )
        has_left = (moved & ~is_held) | (has_led(traces, decisions.runs) & holds)[runs]
        self._withdraw_scores(own, before, has_left, changed | has_left)
        return int((~holds).sum())

    def _measure(self, traces: Traces, own: Findings, moved: Bools, changed: Bools) -> None:
        """On the transitions that Skyline would sum with the new flags."""
        steps = ("suitability",) if own.has_suitability else ()
        settings = self.settings.model_copy(update={"steps": steps}).as_tuple()
        (block,) = packed([replace(traces, quantitative=own.transitions["quantitative"])])
        block.heads["number"], rows = own.peaks["analyte"][0], own.peaks.copy()
        measure_block(block, self.calibration.arrays, settings, rows, own.transitions)
        rows["apex_min"][~moved] = own.peaks["apex_min"][~moved]
        own.peaks[changed] = rows[changed]

    def _withdraw_scores(
        self, own: Findings, before: Records, has_left: Bools, changed: Bools
    ) -> None:
        assert own.decided_peaks is not None
        peaks = own.peaks
        if own.confidence is not None:
            for name in _OF_THE_PLACE:
                own.confidence[name][has_left] = np.nan
            own.confidence["detected"][has_left] = own.confidence["has_shared_fragments"][
                has_left
            ] = False
        peaks["input_detected"][has_left] = np.nan
        by_decoys = bool(self.cutoff and self.cutoff.from_decoys)
        own.decided_peaks["is_unscored"] = has_left & (own.has_q_values or by_decoys)
        if self.cutoff:
            least = self.cutoff.score if by_decoys else self.settings.min_score
            passes = gated_scores(peaks, self.settings)["passes"] & (peaks["score"] >= least)
            if by_decoys:  # no one has helped the decoys, so no help may bring a target past them
                passes &= before["suitable"] & ~has_left
            peaks["suitable"][changed] = passes[changed]
            is_worse = changed & ~passes & ~(peaks["score"] >= before["score"])
            peaks["q_value"][has_left | is_worse] = np.nan


def _wanted_bounds(traces: Traces, proposed: Floats, decided: Records) -> Floats:
    """(run, label, 2) Labels keep boundaries of their own in a peak that is taken as a whole."""
    given, wanted = bounds_of(traces), decided["bounds_min"][:, None].repeat(proposed.shape[1], 1)
    wanted[~traces.has_chromatogram] = np.nan
    is_given, is_proposed = (
        are_same(decided["bounds_min"], shared_bounds(own)) for own in (given, proposed)
    )
    is_given &= (decided["decision"] == Decision.REJECTED) | ~is_proposed
    stays = (decided["decision"] == Decision.NONE) | (is_proposed & ~is_given)
    wanted[is_given], wanted[stays] = given[is_given], proposed[stays]
    return wanted


def _set_flags(own: Findings, decided: Records) -> bool:
    """Returns whether any has changed."""
    assert own.decided_transitions is not None
    ions = own.transitions
    flips = (decided["decision"] != Decision.NONE) & (
        decided["quantitative"] != ions["quantitative"]
    )
    ions["quantitative"] ^= flips
    ions["reason"][flips] = Reason.SET_IN_REVIEW
    own.decided_transitions["decision"] = decided["decision"]
    own.decided_transitions["was_changed"] = decided["was_changed"] | flips
    return bool(flips.any())
