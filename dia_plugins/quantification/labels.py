"""Ratios of an analyte's labels to its internal standard."""

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats, Ints

HEAVY = "heavy"


def standards_of(precursors: pd.DataFrame, standard_label: str = HEAVY) -> Ints:
    """The row of each precursor's standard; -1 if it has none, or is one.

    `precursors` has one row for each label of each analyte, in order. An analyte that lacks the
    `standard_label` takes its last. Several precursors of one label type pair in their order.
    """
    analyte, kind = precursors.analyte.to_numpy(), precursors.IsotopeLabelType
    last = kind.groupby(analyte).transform("last")
    standard = last.mask((kind == standard_label).groupby(analyte).transform("any"), standard_label)
    rank = kind.groupby([analyte, kind]).cumcount()
    own = pd.MultiIndex.from_arrays([analyte, kind, rank])
    found = own.get_indexer(pd.MultiIndex.from_arrays([analyte, standard, rank]))
    return np.where(kind == standard, -1, found)


def in_every_label(transitions: pd.DataFrame) -> Bools:
    """Whether all label types that have rows for an analyte have a row for this `transition`."""
    kind, analyte = transitions.IsotopeLabelType, transitions.analyte
    holders = kind.groupby([analyte, transitions.transition]).transform("nunique")
    return (holders == kind.groupby(analyte).transform("nunique")).to_numpy()


def ratios_to_standard(paired: Floats, standard: Ints) -> Floats:
    """(run, precursor) from the quantities over the transitions that all labels have."""
    paired, ratios = np.where(paired > 0, paired, np.nan), np.full(paired.shape, np.nan)
    own = np.flatnonzero(standard >= 0)
    ratios[:, own] = paired[:, own] / paired[:, standard[own]]
    return ratios
