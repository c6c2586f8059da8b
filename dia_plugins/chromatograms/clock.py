"""The times of one analyte's runs, as compiled loops take them."""

from typing import NamedTuple

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chromatograms.alignment import map_time
from dia_plugins.compiled import inlined


class Clock(NamedTuple):
    """Runs are numbered as in the analyte's Traces."""

    first_min: Floats  # (run,)
    step_min: Floats
    points: Ints
    spread_min: Floats  # (run,) how far a true peak strays from its aligned time
    knots_min: Floats  # of the Alignment
    run_knots_min: Floats
    explicit_min: float
    explicit_window_min: float


@inlined
def time_at(clock: Clock, run: int, point: float) -> float:
    return clock.first_min[run] + point * clock.step_min[run]


@inlined
def common_time_at(clock: Clock, run: int, point: float) -> float:
    return map_time(time_at(clock, run, point), clock.run_knots_min[run], clock.knots_min)


@inlined
def point_at(clock: Clock, run: int, common_min: float) -> float:
    time_min = map_time(common_min, clock.knots_min, clock.run_knots_min[run])
    return (time_min - clock.first_min[run]) / clock.step_min[run]


@inlined
def in_window(clock: Clock, run: int, point: float) -> bool:
    """Whether the explicit window allows this point; True if there is none."""
    return not abs(time_at(clock, run, point) - clock.explicit_min) > clock.explicit_window_min / 2
