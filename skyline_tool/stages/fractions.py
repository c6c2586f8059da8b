"""Which fraction each run of a study holds."""

import re

import numpy as np
import pandas as pd

from dia_plugins.arrays import Ints
from dia_plugins.quantification.fractions import match_fractions
from dia_plugins.verdict import is_usable
from skyline_tool.formats.paths import file_stem
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.formats.skyline.numbering import natural_rank
from skyline_tool.ledger import Ledger, first_few

_NUMBERED = re.compile(r"(?i)(?<![a-z])(?:f|fr|frac|fraction|fxn)[ _-]?(\d+)")
_MAX_PRECURSORS = 20_000


def fractions_of(areas: Areas, ledger: Ledger) -> Ints:
    """(run,) from 0. By the annotation Fraction; else by the names or the contents of the files of
    each replicate."""
    runs = areas.runs
    has_several = runs.replicate.duplicated(keep=False)
    if not has_several.any():
        fraction, source = natural_rank(runs.Fraction), "the annotation Fraction"
    elif (numbers := _numbers_in_names(runs, has_several)) is not None:
        fraction, source = numbers, "the numbers in their names"
    else:
        some = slice(None, None, areas.area.shape[1] // _MAX_PRECURSORS + 1)
        quantity = np.where(is_usable(areas.verdict[:, some]), areas.area[:, some], 0)
        quantity = np.nan_to_num(quantity).clip(0).astype(np.float32)
        fraction, source = match_fractions(quantity, runs.replicate.to_numpy()), "what they hold"
    _note(runs.assign(fraction=fraction), source, ledger)
    return fraction


def _numbers_in_names(runs: pd.DataFrame, has_several: "pd.Series[bool]") -> Ints | None:
    """None unless they tell a replicate's files apart, and one replicate has them all."""
    names = runs.FileName.map(file_stem) + " " + runs.SampleName
    number = pd.Series([int(["-1", *_NUMBERED.findall(name)][-1]) for name in names], runs.index)
    own = runs.assign(number=number)[has_several]
    is_whole = own.groupby("replicate").size().max() == own.number.nunique()
    if not is_whole or (own.number < 0).any() or own.duplicated(["replicate", "number"]).any():
        return None
    return np.unique(number.where(number.isin(own.number), np.inf), return_inverse=True)[1]


def _note(runs: pd.DataFrame, source: str, ledger: Ledger) -> None:
    count, has_several = runs.fraction.nunique(), runs.replicate.duplicated().any()
    if count > 1:
        summed = " Proteins have the sum of each replicate's fractions." * bool(has_several)
        ledger.note(
            f"The runs are of {count} fractions, told by {source}. Each is compared only with the "
            f"same fraction of other samples.{summed}"
        )
    if runs.duplicated(["replicate", "fraction"]).any():
        ledger.note("Files of one replicate that hold the same are averaged in proteins.")
    own = runs.groupby("replicate").agg(name=("ReplicateName", "first"), n=("fraction", "nunique"))
    if lacking := own["name"][own.n < own.n.max()].tolist():
        ledger.warn(
            "These replicates have fewer fractions than others, and are compared over those that "
            f"they have: {first_few(lacking)}. What lies in the others is empty."
        )
