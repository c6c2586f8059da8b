"""The tables that MSstats' dataProcess reads.

MSstats takes a table as label-free, or as pairs of a light feature and its standard. In the second
kind it loses every protein that lacks one, so the two kinds never share a file.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.data.columns import MSSTATS
from skyline_tool.exports.schemas import conformed, schema_of
from skyline_tool.exports.shards import Shards

_PRECURSOR = ["analyte", "label"]
_TRANSITION = [*_PRECURSOR, "transition"]
MAIN, LABELLED = "msstats", "msstats_labelled"


class MSstatsPlan(NamedTuple):
    """Under which names each precursor goes into which table."""

    precursors: pd.DataFrame
    tables: dict[str, bool]  # whether each holds pairs

    @classmethod
    def of(cls, precursors: pd.DataFrame) -> "MSstatsPlan":
        """From all that count in some run, with the label of the `standard` that they have a ratio
        to, or -1. Further labels of a protein stand as proteins of their own."""
        rows, protein = precursors, [precursors.ProteinGroup, precursors.IsotopeLabelType]
        is_standard = pd.MultiIndex.from_frame(rows[_PRECURSOR]).isin(
            pd.MultiIndex.from_frame(rows[["analyte", "standard"]])
        )
        rows = rows.assign(is_paired=(rows.standard >= 0).groupby(protein).transform("any"))
        rows = rows[~pd.Series(is_standard, rows.index).groupby(protein).transform("any")]
        first = (
            rows.sort_values("label").groupby("ProteinGroup").IsotopeLabelType.transform("first")
        )
        suffix = (" (" + rows.IsotopeLabelType + ")").where(
            rows.IsotopeLabelType != first.loc[rows.index], ""
        )
        named = rows[[*_PRECURSOR, "standard", "PrecursorCharge"]].assign(
            ProteinName=rows.ProteinGroup + suffix,
            PeptideSequence=_numbered(rows.peptide, rows.namesake) + suffix,
        )
        if not rows.is_paired.any():
            return cls(named, {MAIN: False})
        return cls(named, {MAIN: True} if rows.is_paired.all() else {MAIN: False, LABELLED: True})

    def between(self, first: int, stop: int) -> "MSstatsPlan":
        """Of these analytes, which are then numbered from 0."""
        own = self.precursors.iloc[slice(*np.searchsorted(self.precursors.analyte, [first, stop]))]
        return self._replace(precursors=own.assign(analyte=own.analyte - first))

    def add_sums(self, shards: Shards, peaks: pd.DataFrame, runs: pd.DataFrame) -> None:
        """Where only the precursors' areas are known, each is one feature."""
        keys = [*_PRECURSOR, "run"]
        own = peaks.sort_values("Usable", ascending=False, kind="stable").drop_duplicates(keys)
        own = own.sort_index().assign(transition=0, FragmentIon="sum", ProductCharge=0)
        rows = own[[*_TRANSITION, "run", "paired_share"]].assign(
            Intensity=own.Area.where(own.Usable)
        )
        self.add(shards, rows, own, runs)

    def add(
        self, shards: Shards, rows: pd.DataFrame, ions: pd.DataFrame, runs: pd.DataFrame
    ) -> None:
        """`rows` have the `Intensity` of a transition in a run, and `ions` its names. A sum also
        has its `paired_share`.

        These are the largest tables, so names are looked up only once their rows are settled.
        """
        ions = ions[[*_TRANSITION, "FragmentIon", "ProductCharge"]].drop_duplicates(_TRANSITION)
        ions = ions.merge(rows[_TRANSITION].drop_duplicates())
        twin = ions.groupby([*_PRECURSOR, "FragmentIon", "ProductCharge"], dropna=False).cumcount()
        light = ions.assign(FragmentIon=_numbered(ions.FragmentIon, twin), IsotopeLabelType="L")
        light = light.merge(self.precursors)
        for name, holds_pairs in self.tables.items():
            features = _pairs(light, ions) if holds_pairs else light
            own = rows.merge(features[_TRANSITION].reset_index(names="feature"))
            intensity = own.Intensity * (own.get("paired_share", 1) if holds_pairs else 1)
            columns = {"Intensity": pa.array(intensity.where(intensity > 0), pa.float64())}
            for side, at in ((features, own.feature), (_named_runs(runs), own.run)):
                cells = conformed(side, MSSTATS).take(at.to_numpy())
                columns |= dict(zip(cells.column_names, cells.columns, strict=True))
            shards.add_arrow(name, pa.table(columns, schema=schema_of(MSSTATS)))


def _pairs(light: pd.DataFrame, ions: pd.DataFrame) -> pd.DataFrame:
    """A standard's feature takes the light one's names, by which MSstats pairs them."""
    light = light.merge(ions[_TRANSITION].rename(columns={"label": "standard"}))
    heavy = light.assign(label=light.standard, IsotopeLabelType="H")
    return pd.concat([light, heavy], ignore_index=True)


def _numbered(names: "pd.Series[str]", twin: "pd.Series[int]") -> "pd.Series[str]":
    """Two precursors or fragments may share a name, and MSstats would take them for one."""
    return names.mask(twin > 0, names + "_" + (twin + 1).astype(str))


def _named_runs(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.assign(
        Fraction=runs.fraction + 1,
        Condition=runs.Condition.replace("", "Unknown"),
        BioReplicate=runs.BioReplicate.where(runs.BioReplicate != "", runs.ReplicateName),
    )
