"""Check q-values on targets that cannot be in the sample."""

from typing import NamedTuple

from dia_plugins.arrays import Bools, Floats


class Entrapment(NamedTuple):
    nominal: float
    accepted: int  # targets, with the entrapment hits
    entrapped: int
    estimated_fdr: float


def check_entrapment(q: Floats, is_entrapment: Bools, nominal: float) -> Entrapment:
    """From targets alone: FDR = entrapped x (1 + others / entrapment targets) / accepted.

    A false hit falls on an entrapment target or on another in the ratio of their numbers. This
    overstates the rate where most other targets are truly present.
    """
    accepted = q <= nominal
    entrapped, count = int((accepted & is_entrapment).sum()), int(accepted.sum())
    rate = entrapped * len(q) / max(is_entrapment.sum(), 1) / max(count, 1)
    return Entrapment(nominal, count, entrapped, float(min(rate, 1)))
