"""One precursor under review: what the input had, what SkyDIA made of it, and what holds now."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from dia_plugins.curation.decisions import Decisions, Overlay, are_same, bounds_of, spread_bounds
from dia_plugins.data.arrays import Bools, Floats, Records
from dia_plugins.data.blocks import view_of
from dia_plugins.data.tables import Findings
from dia_plugins.data.traces import Traces
from dia_plugins.peaks.sampling import quantifiable
from dia_plugins.quantification.dropouts import with_dropouts
from dia_plugins.quantification.precursors import quantify
from skyline_tool.formats.decisions import RunKey
from skyline_tool.store.archive import SavedPart
from skyline_tool.store.decided import Axes, History, resolve


@dataclass(frozen=True)
class Case:
    traces: Traces
    rows: pd.DataFrame  # its transitions, in all labels and copies
    axes: Axes
    proposed: Findings
    decisions: Decisions
    overlay: Overlay
    dropouts: Records | None  # None if the study is not quantified

    @classmethod
    def of(
        cls,
        traces: Traces,
        part: SavedPart,
        number: int,
        runs: list[RunKey],
        history: History,
        overlay: Overlay,
        dropouts: Records | None,
    ) -> Self:
        """`number` counts within the part."""
        rows, own = (
            part.transitions[part.transitions.analyte == number],
            part.findings.of_analyte(number),
        )
        own = own._replace(peaks=own.peaks.copy(), transitions=own.transitions.copy())
        own.peaks["analyte"] = own.transitions["analyte"] = 0
        axes = Axes.of(traces, rows, runs)
        return cls(
            traces,
            rows,
            axes,
            own,
            resolve(history, traces, axes).decisions,
            overlay,
            dropouts,
        )

    @cached_property
    def current(self) -> Findings:
        """By the very steps that make the tables."""
        decided = self.overlay.apply([self.traces], self.proposed, {0: self.decisions}).findings
        if self.dropouts is None:
            return decided
        calibration = self.overlay.calibration
        quantified = quantify([self.traces], decided, calibration)
        return with_dropouts(quantified, self.dropouts, calibration.fwhm_min)

    @cached_property
    def flags(self) -> Bools:
        return self.current.transitions["quantitative"].copy()

    @cached_property
    def is_quantifiable(self) -> Bools:
        return quantifiable(view_of(self.traces))

    def spread(self, run: int, bounds_min: Floats) -> Floats:
        """(run, 2) the boundaries of one run, carried to all."""
        flagged = replace(self.traces, quantitative=self.flags)
        return spread_bounds(flagged, self.overlay.calibration, run, bounds_min)

    @cached_property
    def given_min(self) -> Floats:
        """(run, label, 2) as are the next two."""
        return bounds_of(self.traces)

    @cached_property
    def proposed_min(self) -> Floats:
        return bounds_of(self.traces, self.proposed.peaks)

    @cached_property
    def current_min(self) -> Floats:
        return bounds_of(self.traces, self.current.peaks)

    @cached_property
    def is_changed(self) -> Bools:
        """(run,) whether the boundaries now differ from the input's."""
        return np.logical_or.reduce(~are_same(self.current_min, self.given_min), 1)

    def apexes_min(self, findings: Findings) -> Floats:
        """(run, label)"""
        apex_min = np.full(self.traces.start_min.shape, np.nan)
        apex_min[self.traces.has_chromatogram] = findings.peaks["apex_min"]
        return apex_min

    @cached_property
    def is_locked(self) -> Bools:
        return self.overlay.locked_runs(self.traces, self.proposed.peaks)
