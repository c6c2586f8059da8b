"""From a study's precursors to its ratios, peptides and proteins, a few groups at a time."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Floats
from dia_plugins.data.columns import WIDE_ROWS
from dia_plugins.data.identities import Identities
from dia_plugins.data.verdict import is_usable
from dia_plugins.quantification.fractions import Fractions
from dia_plugins.quantification.labels import HEAVY, ratios_to_standard, standards_of
from dia_plugins.quantification.roll_up import PrecursorQuantities, roll_up
from dia_plugins.scoring.protein_groups import SHARED, group_proteins, without_absent_sharers
from skyline_tool.commands.steps.job import Job
from skyline_tool.exports import wide
from skyline_tool.exports.msstats import LABELLED, MSstatsPlan
from skyline_tool.exports.quantities import Rolled, group_table
from skyline_tool.exports.shards import SavedShards, Shards, cut_between
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.formats.skyline.names import DECOY_LIST
from skyline_tool.ledger import Ledger, Urgent

_LABEL = "IsotopeLabelType"
_UNLINKED = (
    "{count:,} quantities of %ss share no usable precursor with most other runs, so their ratios "
    "to those runs mean little. They have False in the column Linked."
)


class _Level(NamedTuple):
    name: str
    keys: list[str]  # of a group, besides its label


_PEPTIDE, _PROTEIN = _Level("peptide", ["peptide", "form"]), _Level("protein", ["ProteinGroup"])


class _Batch(NamedTuple):
    level: str
    precursors: PrecursorQuantities
    groups: pd.DataFrame  # by number
    path: Path


def with_protein_groups(areas: Areas, identities: Identities, ledger: Ledger) -> Areas:
    """Each precursor gets its `ProteinGroup`, with that group's q-value for its label."""
    rows, analyte = areas.precursors, areas.precursors.analyte.to_numpy()
    listed = group_proteins(identities)
    is_own = np.array(listed, object)[analyte] != SHARED
    passes = rows.get("protein_passes", pd.Series(True, rows.index))
    is_seen = np.bincount(analyte, is_usable(areas.verdict.min(0)) & passes) > 0
    groups = np.array(without_absent_sharers(listed, identities, is_seen), object)
    # An unmarked list of decoys is no protein. The user has been warned of it.
    is_list = pd.Series(groups, dtype=str).str.fullmatch(DECOY_LIST).to_numpy()
    causes = {
        "several protein groups share them": groups == SHARED,
        "their list is named Decoys": is_list,
    }
    for cause, holds in causes.items():
        count = len(set(identities.peptide[holds & ~identities.is_decoy]))
        ledger.skip(f"peptides that count for no protein: {cause}", count)
    groups[is_list & ~identities.is_decoy] = SHARED
    rows = rows.assign(ProteinGroup=pd.array(groups, str)[analyte])
    group = [rows.ProteinGroup, rows[_LABEL]]
    q_value = rows.get("ProteinQValue", pd.Series(np.nan, rows.index)).where(is_own)
    rows["ProteinQValue"] = q_value.groupby(group).transform("min")
    rows["protein_passes"] = (passes | ~is_own).groupby(group).transform("all")
    return replace(areas, precursors=rows)


def roll_up_study(job: Job, areas: Areas, is_measured: Bools, log_bias: Floats | None) -> Rolled:
    """Write the tables of peptides and proteins. `log_bias` is (run, analyte)."""
    genes = _genes_of_groups(areas.precursors)
    areas, is_measured = _without_copies(areas, is_measured)
    rows, usable = areas.precursors, is_usable(areas.verdict) & (areas.area > 0)
    standard = standards_of(rows, job.record.get("internal_standard", HEAVY))
    standard[rows.IsDecoy], ratio = -1, None
    if (standard >= 0).any():
        share = 1 if areas.paired_share is None else areas.paired_share
        ratio = ratios_to_standard(np.where(usable, areas.area * share, np.nan), standard)
        standard[np.isnan(ratio).all(0)] = -1
    rows = rows.assign(
        standard=standard,
        has_usable=np.any(usable, 0),
        **({"Gene": rows.ProteinGroup.map(genes).fillna("")} if len(genes) else {}),
    )[~rows.IsDecoy]
    of_proteins = _counting_for_proteins(rows, job.ledger)

    def batches(level: _Level, rows: pd.DataFrame) -> Iterator[_Batch]:
        rows = rows.assign(
            owner=rows.groupby(level.keys).ngroup(),
            group=rows.groupby([*level.keys, _LABEL]).ngroup(),
        ).sort_values("group", kind="stable")
        for number, own in enumerate(cut_between(rows, "owner", len(areas.runs))):
            column, group = own.index.to_numpy(), own.group - own.group.min()
            counts = usable[:, column] & (own.protein_passes.to_numpy() | (level == _PEPTIDE))
            precursors = PrecursorQuantities(
                group.to_numpy(int),
                group.reindex(own.standard, fill_value=-1).to_numpy(int),
                np.where(counts, areas.area[:, column], np.nan).T,
                is_measured[:, column].T,
                None if log_bias is None else log_bias[:, own.analyte].T,
                None if areas.relative_error is None else areas.relative_error[:, column].T,
                None if ratio is None else ratio[:, column].T,
            )
            path = job.folder.scratch / f"{level.name}s{number}"
            groups = own.assign(PeptideModifiedSequence=own.peptide)[~group.duplicated()]
            yield _Batch(level.name, precursors, groups.reset_index(drop=True), path)

    write = partial(_write, _fractions(areas.runs, usable), job.named(_replicates(areas.runs)))
    for level, own in ((_PEPTIDE, rows), (_PROTEIN, of_proteins)):
        for shards in job.workers.map(write, batches(level, own)):
            job.add(shards)
    first = np.flatnonzero(np.diff(areas.precursors.analyte, prepend=-1))
    return Rolled(first, ratio, _msstats_plan(of_proteins, areas, job.ledger))


def _without_copies(areas: Areas, is_measured: Bools) -> tuple[Areas, Bools]:
    """A precursor counts once in a run, by its first copy that has a quantity there."""
    is_copy = areas.precursors.duplicated(["analyte", "label"]).to_numpy()
    if not is_copy.any():
        return areas, is_measured
    starts, columns = np.flatnonzero(~is_copy), len(is_copy)
    ranks = (np.arange(columns) + columns * ~(area > 0) for area in areas.area)
    first = np.array([np.minimum.reduceat(rank, starts) % columns for rank in ranks], np.int32)
    matrices: dict[str, Any] = {
        name: np.take_along_axis(matrix, first, 1)
        for name, matrix in vars(areas).items()
        if isinstance(matrix, np.ndarray)
    }
    single = replace(
        areas, precursors=areas.precursors[~is_copy].reset_index(drop=True), **matrices
    )
    return single, np.logical_or.reduceat(is_measured, starts, axis=1)


def _genes_of_groups(precursors: pd.DataFrame) -> "pd.Series[str]":
    """By group: those of the proteins that name it."""
    rows = precursors.reindex(columns=["ProteinGroup", "ProteinName", "ProteinGene"], fill_value="")
    rows = rows[(rows.ProteinGene != "") & ~precursors.IsDecoy].drop_duplicates()
    names_it = [f";{name};" in f";{group};" for group, name, _ in rows.to_numpy()]
    rows = rows[np.array(names_it, bool)].sort_values("ProteinName")
    return rows.groupby("ProteinGroup").ProteinGene.agg(
        lambda own: ";".join(dict.fromkeys(";".join(own).split(";")))
    )


def _counting_for_proteins(rows: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """With q-values, only the groups that pass get quantities."""
    rows = rows[rows.ProteinGroup != SHARED]
    passes = rows[rows.has_usable].groupby(["ProteinGroup", _LABEL]).protein_passes.any()
    why = "their q-value is too high"
    ledger.skip(f"protein groups with usable peaks but no quantity: {why}", (~passes).sum())
    return rows


def _fractions(runs: pd.DataFrame, usable: Bools) -> Fractions | None:
    if runs.replicate.is_unique:
        return None
    return Fractions(runs.replicate.to_numpy(), runs.fraction.to_numpy(), np.any(usable, 1))


def _replicates(runs: pd.DataFrame) -> pd.DataFrame:
    """Each one's first run, without the names of file and sample if it has several."""
    table = runs.copy()
    table.loc[runs.replicate.duplicated(keep=False), ["FileName", "SampleName"]] = ""
    if "Normalized" in runs:
        table["Normalized"] = runs.groupby("replicate").Normalized.transform("all")
    return table.drop_duplicates("replicate", ignore_index=True)


def _write(fractions: Fractions | None, replicates: pd.DataFrame, batch: _Batch) -> SavedShards:
    table = group_table(roll_up(batch.precursors, fractions), batch.groups, replicates)
    if batch.precursors.log_bias is None:
        del table["NormalizedQuantity"]
    if batch.precursors.ratio is None:
        del table["RatioToStandard"]
    shards = Shards()
    shards.add_table(f"{batch.level}s", table)
    wide.add_group_tables(shards, batch.level, table, WIDE_ROWS[batch.level], replicates)
    unlinked = _UNLINKED % batch.level
    shards.ledger.note_count(
        Urgent(unlinked) if batch.level == _PROTEIN.name else unlinked, table.Linked.eq(False).sum()
    )
    if batch.level == _PROTEIN.name:
        quantified = table.ProteinGroup[table.Quantity.notna()]
        shards.counts["protein_groups_quantified"] = quantified.nunique()
    return shards.save(batch.path)


def _msstats_plan(rows: pd.DataFrame, areas: Areas, ledger: Ledger) -> MSstatsPlan:
    is_irt = rows.StandardType.str.lower() == "irt"
    is_irt &= not is_irt.all()  # else they are what the study is about
    ledger.skip("precursors of iRT standards left out of msstats.csv", is_irt.sum())
    label = areas.precursors.label.reindex(rows.standard, fill_value=-1).to_numpy()
    plan = MSstatsPlan.of(
        rows.assign(standard=label)[rows.has_usable & rows.protein_passes & ~is_irt]
    )
    if len(plan.precursors) and (areas.runs.Condition == "").any():
        ledger.note(
            "Fill in Condition in msstats.csv, or export the replicate annotation Condition."
        )
    if LABELLED in plan.tables:
        ledger.note(
            "Only some proteins or molecules have an internal standard, and MSstats would lose the "
            f"others. So msstats.csv is label-free, and {LABELLED}.csv has the pairs."
        )
    return plan
