"""Skyline's mProphet feature export: one row per candidate peak."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Floats
from dia_plugins.data.identities import Identities
from dia_plugins.scoring.features import Feature, FeatureTable, FixedTerm, feature_named
from skyline_tool.errors import InputError
from skyline_tool.formats.skyline import cells
from skyline_tool.formats.skyline.blocks import ReportFile, headers_of
from skyline_tool.formats.skyline.identities import check_sequences, identities_of
from skyline_tool.formats.skyline.runs import number_runs
from skyline_tool.ledger import Ledger

_ADVICE = "Export it from Skyline with File > Export > mProphet Features"
_TEXT = "transition_group_id", "FileName", "PeptideModifiedSequence"
_TIMES = {"RT": "RetentionTime", "MinStartTime": "MinStartTime", "MaxEndTime": "MaxEndTime"}
_OPTIONAL = "run_id", "ProteinName", "ReplicateName", "Sequence"
_PREFIX = re.compile("(main_)?var_")
# Skyline's own features whose direction is known beforehand, for the fixed score
_SIGNS = {
    "Intensity": 1,
    "Retention_time_difference": -1,
    "Library_intensity_dot-product": 1,
    "Co-elution_count": 1,
    "Shape_(weighted)": 1,
    "Co-elution_(weighted)": -1,
    "Signal_to_noise": 1,
    "Product_mass_error": -1,
    "Reference_shape_(weighted)": 1,
    "Reference_intensity_dot-product": 1,
}


@dataclass(frozen=True)
class FeatureExport:
    reports: list[ReportFile]
    candidates: pd.DataFrame  # one row for each of the table's
    table: FeatureTable
    identities: Identities


def is_feature_export(path: Path) -> bool:
    headers = headers_of(path)
    return "transition_group_id" in headers or any(map(_PREFIX.match, headers))


def read_features(paths: Sequence[Path], ledger: Ledger) -> FeatureExport:
    reports = [ReportFile(path, _match, ledger) for path in paths]
    rows = pd.concat(
        [_read(report, ledger).assign(report=n) for n, report in enumerate(reports)],
        ignore_index=True,
    )
    for report in reports:  # the times are those of candidates, not of the document's peaks
        report.columns -= set(_TIMES)
    headers = sorted(name for name in map(str, rows) if _PREFIX.match(name))
    rows = _identify(rows).sort_values(
        ["analyte", "run", "RetentionTime", *headers], ignore_index=True
    )
    identities = identities_of(rows.assign(PrecursorMz=np.nan))
    names, values = (
        tuple(_PREFIX.sub("", name, 1) for name in headers),
        rows[headers].to_numpy(np.float32),
    )
    analyte = rows.analyte.to_numpy()
    table = FeatureTable(
        features=_declared(names, values),
        values=values,
        is_independent=np.ones(len(values), bool),
        measurement=rows.groupby(["analyte", "run"]).ngroup().to_numpy(),
        is_decoy=identities.is_decoy[analyte],
        family=identities.family[analyte],
        likeness=rows.run.to_numpy() * 1000.0
        + np.array(list(map(len, identities.residues)))[analyte],
    )
    return FeatureExport(reports, rows.drop(columns=headers), table, identities)


def _match(path: Path, headers: Sequence[str]) -> dict[str, int]:
    needed = (*_TEXT, *_TIMES, "PrecursorIsDecoy")
    missing = [name for name in needed if name not in headers]
    missing += [] if any(map(_PREFIX.match, headers)) else ["var_..."]
    if missing:
        raise InputError(
            path, f"needed columns are missing: {', '.join(missing)}", _ADVICE, "row 1"
        )
    return {
        name: n
        for n, name in enumerate(headers)
        if name in needed + _OPTIONAL or _PREFIX.match(name)
    }


def _read(report: ReportFile, ledger: Ledger) -> pd.DataFrame:
    text = report.whole().combine_chunks()
    column = {name: text[name].chunk(0) for name in text.column_names}
    rows = text.select([name for name in (*_TEXT, *_OPTIONAL) if name in column]).to_pandas()
    rows = rows.reindex(columns=[*_TEXT, *_OPTIONAL], fill_value="")
    with report.locating(remedy=f"{_ADVICE} again"):
        numbers = {
            _TIMES.get(name, name): cells.numbers(own, name, allow_infinite=name not in _TIMES)
            for name, own in column.items()
            if name in _TIMES or _PREFIX.match(name)
        }
        rows = rows.assign(
            **numbers, IsDecoy=cells.flags(column["PrecursorIsDecoy"], "PrecursorIsDecoy", False)
        )
        usable = (
            (rows.transition_group_id != "")
            & (rows.MaxEndTime >= rows.MinStartTime)
            & (rows.MaxEndTime > 0)
        )
        rows["is_molecule"] = ~rows.Sequence.str.strip().str.fullmatch("[A-Z]*|#N/A")
        check_sequences(rows.PeptideModifiedSequence.where(usable & ~rows.is_molecule, "K"))
    ledger.skip("rows that are empty or have no peak", int((~usable).sum()))
    if not usable.any():
        raise InputError(report.path, "has no peaks", _ADVICE)
    return rows[usable]


def _identify(rows: pd.DataFrame) -> pd.DataFrame:
    """Number the analytes and runs. Only some exports have the charge, in the group's name."""
    keys = ["report", "run_id", "FileName", "ReplicateName"]
    given = rows[keys].drop_duplicates(ignore_index=True)
    runs = number_runs(given.assign(FilePath="", SampleName=""))
    place = rows[keys].merge(given.reset_index(), "left", keys)["index"]
    names = runs.assign(run=range(len(runs))).loc[place].reset_index(drop=True)
    group = rows.transition_group_id.str.replace(r"_run\d+$", "", regex=True)
    charge = pd.to_numeric(group.str.extract(r"_(\d)$")[0]).astype("Int64").mask(rows.is_molecule)
    rows = rows.assign(
        **{str(name): names[name] for name in names}, group=group, PrecursorCharge=charge
    )
    return rows.assign(
        analyte=rows.groupby(["PeptideModifiedSequence", "group", "IsDecoy"]).ngroup(),
        peptide=rows.PeptideModifiedSequence,
        form=0,
        label=0,
        IsotopeLabelType="",
        adducts="",
        Area=np.nan,
    )


def _declared(names: tuple[str, ...], values: Floats) -> tuple[Feature, ...]:
    """The fixed score sums the z-scores of the features that we know, else of the main one."""
    signs = {name: _SIGNS[name] for name in names if name in _SIGNS} or {names[0]: 1}
    terms = {}
    for name, sign in signs.items():
        own = values[:, names.index(name)].astype(np.float64)
        known = np.isfinite(own)
        if known.mean() > 0.9 and own[known].std() > 0:
            terms[name] = FixedTerm(sign / own[known].std(), own[known].mean())
    return tuple(feature_named(name)._replace(fixed=terms.get(name)) for name in names)
