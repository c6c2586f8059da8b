"""One analyte, with all that the modules of curation need to know about it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.calibration import Calibration
from dia_plugins.chromatograms.clock import Clock
from dia_plugins.chromatograms.observations import (
    MassLimits,
    Observations,
    PeakSet,
    ShapeGate,
    Source,
    observe,
    usable_library,
)
from dia_plugins.chromatograms.signal import Signal
from dia_plugins.chromatograms.timing import Timing, timing_of
from dia_plugins.curation.eligibility import Pool
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.traces import Traces


@dataclass
class Context:
    traces: Traces
    pool: Pool
    calibration: Calibration
    settings: CurationSettings
    shadow_min: float = np.nan  # on the common time scale; see consensus.AlignedCandidates

    @cached_property
    def members(self) -> Ints:
        return self.pool.members.nonzero()[0]

    @cached_property
    def timing(self) -> Timing:
        return timing_of(self.traces, self.members, self.calibration.fwhm_for(self.traces))

    @cached_property
    def clock(self) -> Clock:
        return self.calibration.clock_for(self.traces, self.fwhm_min)

    @cached_property
    def explicit_time(self) -> tuple[float, float]:
        return self.calibration.explicit_time(self.traces.explicit_min, self.fwhm_min)

    @property
    def fwhm_min(self) -> float:
        return self.timing.fwhm_min

    @property
    def signal(self) -> Signal:
        return self.timing.signal

    @cached_property
    def mass(self) -> MassLimits:
        return self.calibration.mass_for(self.traces.runs)

    @cached_property
    def observed(self) -> Bools:
        """(run, label) whether there is a chromatogram."""
        return self.traces.measured @ self.pool.members

    @cached_property
    def guides(self) -> Ints:
        """The labels that decide where the peak is."""
        labels = np.logical_or.reduce(self.observed, 0)
        if self.settings.boundaries_from == "heavy" and (labels & self.traces.is_heavy).any():
            labels &= self.traces.is_heavy
        return labels.nonzero()[0]

    @property
    def input_zones(self) -> Ints:
        return self.traces.input_zones

    @cached_property
    def is_lone(self) -> bool:
        """One trace has no spectrum and no standard: only its time says that it is the analyte."""
        return len(self.guides) == len(self.members) == 1 and not self.pool.support.any()

    @cached_property
    def fixed(self) -> Bools:
        """(run,) peaks that were set by hand and must stay."""
        return self.traces.set_by_hand & self.settings.keep_manual_peaks

    @cached_property
    def library(self) -> Floats:
        return usable_library(self.traces.library, self.pool.members)

    def observe(self, peaks: PeakSet) -> Observations:
        traces, settings = self.traces, self.settings
        scored = self.signal.height if settings.score_above_baseline else traces.intensities
        source = Source(scored, traces.intensities, traces.errors_or_empty, self.library)
        gate = ShapeGate(settings.signal_floor, settings.consecutive_points)
        return observe(source, peaks, self.mass, gate)
