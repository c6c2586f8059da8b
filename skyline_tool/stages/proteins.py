"""Group the proteins of a study, and write their quantities a few groups at a time."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dia_plugins.arrays import Bools, Floats
from dia_plugins.confidence.protein_groups import SHARED, group_proteins
from dia_plugins.identities import Identities
from dia_plugins.quantification.roll_up import Precursors, roll_up
from dia_plugins.verdict import is_usable
from skyline_tool.exports import schemas, wide
from skyline_tool.exports.quantities import protein_table
from skyline_tool.exports.shards import SavedShards, Shards, cut_between
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.formats.skyline.names import DECOY_LIST
from skyline_tool.ledger import Ledger
from skyline_tool.stages.job import Job

_GROUP = ["ProteinGroup", "IsotopeLabelType"]


class _Batch(NamedTuple):
    precursors: Precursors
    groups: pd.DataFrame  # by number
    path: Path


def protein_groups(identities: Identities, ledger: Ledger) -> NDArray[np.object_]:
    """(analyte,) the name of its group."""
    groups = np.array(group_proteins(identities), object)
    is_named = np.array(list(map(any, identities.proteins)))
    has_none = (groups == SHARED) & ~identities.is_decoy
    causes = {"several protein groups share them": is_named, "the report names none": ~is_named}
    for cause, holds in causes.items():
        count = len(set(identities.peptide[has_none & holds]))
        ledger.skip(f"peptides that count for no protein: {cause}", count)
    # An unmarked list of decoys is no protein. The user has been warned of it.
    names = pd.Series(groups, dtype=str)
    is_list = names.str.fullmatch(DECOY_LIST).to_numpy() & ~identities.is_decoy
    ledger.skip(
        "peptides that count for no protein: their list is named Decoys",
        len(set(identities.peptide[is_list])),
    )
    groups[is_list] = SHARED
    return groups


def write_proteins(job: Job, areas: Areas, is_measured: Bools, log_bias: Floats | None) -> None:
    """`log_bias` is (run, analyte). With q-values, only the groups that pass get quantities."""
    rows = areas.precursors[~areas.precursors.IsDecoy & (areas.precursors.ProteinGroup != SHARED)]
    rows = rows.assign(
        group=rows.groupby(_GROUP).ngroup(),
        precursor=rows.groupby(["analyte", "label"]).ngroup(),
        ProteinQValue=rows.get("ProteinQValue", np.nan),
        protein_passes=rows.get("protein_passes", True),
        has_usable=is_usable(areas.verdict.min(0)[rows.index]),
    ).sort_values(["group", "precursor"], kind="stable")
    job.ledger.skip(
        "protein groups with usable peaks but no quantity: their q-value is too high",
        rows.group[rows.has_usable].nunique()
        - rows.group[rows.has_usable & rows.protein_passes].nunique(),
    )

    def batches() -> Iterator[_Batch]:
        for number, own in enumerate(cut_between(rows, "group", len(areas.runs))):
            column = own.index.to_numpy()
            precursors = Precursors(
                own.group.to_numpy(),
                own.precursor.to_numpy(),
                areas.area[:, column].T,
                None if log_bias is None else log_bias[:, own.analyte].T,
                is_measured[:, column].T,
                (is_usable(areas.verdict[:, column]) & own.protein_passes.to_numpy()).T,
                None if areas.relative_error is None else areas.relative_error[:, column].T,
            )
            groups = own.groupby("group").agg(
                {**dict.fromkeys(_GROUP, "first"), "ProteinQValue": "min"}
            )
            yield _Batch(precursors, groups, job.folder.scratch / f"proteins{number}")

    quantified: set[str] = set()
    write = partial(
        _write, areas.runs[["replicate", "fraction"]], job.named(_replicates(areas.runs))
    )
    for shards, names in job.workers.map(write, batches()):
        job.add(shards)
        quantified |= names
    job.record["counts"]["protein_groups_quantified"] = len(quantified)


def _replicates(runs: pd.DataFrame) -> pd.DataFrame:
    """Each one's first run, without the names of file and sample if it has several."""
    table = runs.copy()
    table.loc[runs.replicate.duplicated(keep=False), ["FileName", "SampleName"]] = ""
    if "Normalized" in runs:
        table["Normalized"] = runs.groupby("replicate").Normalized.transform("all")
    return table.drop_duplicates("replicate", ignore_index=True)


def _write(
    runs: pd.DataFrame, replicates: pd.DataFrame, batch: _Batch
) -> tuple[SavedShards, set[str]]:
    """Also returns the groups that have a quantity."""
    places = runs.to_numpy().T if len(replicates) < len(runs) else ()
    proteins, shards = roll_up(batch.precursors, *places), Shards()
    table = protein_table(proteins, batch.groups, replicates)
    if batch.precursors.log_bias is None:
        del table["NormalizedQuantity"]
    shards.ledger.skip(
        "protein quantities left empty: the run shares no usable precursor with the others",
        int((table.Quantity.isna() & (table.Precursors > 0)).sum()),
    )
    shards.add_table("proteins", table, schemas.PROTEINS)
    wide.add_protein_tables(shards, table, replicates)
    return shards.save(batch.path), set(table.ProteinGroup[table.Quantity.notna()].unique())
