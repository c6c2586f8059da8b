"""The diagnostic tables of a normalization, its notes, and its part of the record."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dia_plugins.data.columns import OF_PRECURSOR, OF_RUN
from dia_plugins.data.mapping import MapAnalytes
from dia_plugins.normalization import assumptions, diagnostics
from dia_plugins.normalization.comparison import compare_methods
from dia_plugins.normalization.diagnostics import component_table, cv_tables
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.commands.advice import normalization as advice
from skyline_tool.commands.advice.normalization import Outcome
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.normalize_input import spiked_ions
from skyline_tool.exports.normalized import significant
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.skyline.areas import Areas
from skyline_tool.ledger import Record

_Tables = dict[str, pd.DataFrame]
_CHECK = ["Step", "Controls", "HeldOutCVWithout", "HeldOutCVWith", "Kept"]


@dataclass
class Diagnostics:
    """`add` each fraction, then `write`."""

    job: Job
    settings: NormalizationSettings
    areas: Areas
    map_runs: MapAnalytes
    _tables: dict[str, list[pd.DataFrame]] = field(default_factory=lambda: defaultdict(list))
    _records: list[Record] = field(default_factory=list)

    def add(self, outcome: Outcome) -> None:
        tables = self._of_runs(outcome) | self._of_batches(outcome)
        runs = tables["runs"].assign(ReplicateName=outcome.runs.ReplicateName.to_numpy())
        checks = assumptions.check(outcome.final, runs.MedianFactor.to_numpy())
        for note in advice.notes(outcome, runs, self.settings):
            self.job.ledger.note(note)
        warnings = list(advice.warnings(outcome, runs, checks, self.settings))
        for warning in warnings:
            self.job.ledger.warn(warning)
        self._records.append(
            {
                "unchanged": outcome.scaled.unchanged_set,
                "not_scaled": outcome.not_scaled,
                "stepped_down": outcome.scaled.stepped_down,
                "changed_share": _rounded(checks.changed_share),
                "batch_source": outcome.runs.batch_source.iloc[0],
                "warnings": warnings,
            }
        )
        for name, table in tables.items():
            if "run" in table:
                table = table.assign(run=outcome.runs.index[table.run])
            if self.areas.runs.fraction.any():
                table = table.assign(Fraction=outcome.runs.fraction.iloc[0] + 1)
            self._tables[name].append(table)

    def write(self) -> None:
        tables = {
            name: pd.concat([one for one in own if len(one)] or own, ignore_index=True)
            for name, own in self._tables.items()
        }
        tables["ranks"] = diagnostics.rank_summary(tables["ranking"])
        runs = self.job.named(self.areas.runs)[OF_RUN]
        for name, table in tables.items():
            measures = table.select_dtypes(["float32", "float64"])
            table = table.assign(
                **{str(n): significant(x.to_numpy(float), 7) for n, x in measures.items()}
            )
            if "run" in table:
                columns = [*OF_RUN[:-1], *table.columns.drop("run"), "Report"]
                table = table.sort_values("run", kind="stable").join(runs, "run")[columns]
            write_table(table, self.job.folder.staged / f"tables/normalization/{name}.csv")
        self.job.record["normalization"] = self._record(tables)

    def _of_runs(self, outcome: Outcome) -> _Tables:
        scaled, runs = outcome.scaled, outcome.runs.reset_index(drop=True)
        analytes = self.areas.precursors.drop_duplicates("analyte")
        charge = analytes.PrecursorCharge.to_numpy(float, na_value=np.nan)
        own = diagnostics.run_table(outcome.final)
        own["Correction"] = own.Correction.mask(runs.left_raw != "", runs.left_raw)
        tables = {
            "runs": own.join(runs[["Condition", "Role", "Batch", "Normalized"]], "run"),
            "curves": diagnostics.curve_table(scaled),
            "drifts": diagnostics.drift_table(scaled),
            "ranking": diagnostics.ranking_table(scaled),
            "components": component_table(outcome.final).join(
                runs[["Condition", "Role", "Batch"]], "run"
            ),
            **diagnostics.residual_tables(scaled, charge, self.map_runs),
        }
        tables["cvs"], by_ion = cv_tables(outcome.final, runs.Condition)
        tables["precursors"] = self._names().join(by_ion, how="inner")
        condition = pd.factorize(runs.Condition.mask(runs.Condition == ""))[0]
        tables["methods"], tables["density"] = compare_methods(
            scaled, self.settings, outcome.named, condition, self.map_runs
        )
        if outcome.not_scaled:
            tables["methods"]["Chosen"] = tables["methods"].Method == "none"
        if pattern := self.settings.spike_pattern:
            spiked = spiked_ions(self.areas.precursors, pattern, self.job.paths[0])
            tables["spike_in"] = diagnostics.spike_table(outcome.final, spiked)
        return tables

    def _of_batches(self, outcome: Outcome) -> _Tables:
        if not (correction := outcome.correction) or not correction.checks:
            return {}
        tables = {"batch_checks": pd.DataFrame(correction.checks).set_axis(_CHECK, axis=1)}
        if len(correction.location):
            ion, batch = np.nonzero(correction.location.T)
            effects = self._names().take(ion)
            tables["batch_effects"] = effects.assign(
                Batch=np.array(outcome.batches, object)[batch],
                Log2Location=correction.location[batch, ion],
                Scale=correction.scale[batch],
            )
        return tables

    def _names(self) -> pd.DataFrame:
        """By analyte."""
        return self.areas.precursors.drop_duplicates("analyte", ignore_index=True)[OF_PRECURSOR[:3]]

    def _record(self, tables: _Tables) -> Record:
        """Counts are over all fractions, and the rest is of the first."""
        ranking, cvs, ions = tables["ranking"], tables["cvs"], tables["precursors"]
        overall = cvs[cvs.Condition == ""].groupby("Stage").Median.median()
        checks = tables.get("batch_checks", pd.DataFrame(columns=_CHECK))
        return (
            {"method": self.settings.method}
            | self._records[0]
            | {
                "precursors": len(ions),
                "precursors_unchanged": int(ions.Unchanged.sum()),
                "runs_by_correction": dict(
                    Counter(tables["runs"].Correction.tolist()).most_common()
                ),
                **{f"median_cv_{s}": _rounded(overall.get(s, np.nan)) for s in ("before", "after")},
                "ranked_first": dict(Counter(ranking.Variable[ranking.Rank == 1]).most_common()),
                "used": dict(Counter(ranking.Variable[ranking.Used.astype(bool)]).most_common()),
                "batches": tables["runs"].Batch[tables["runs"].Normalized].nunique(),
                "batch_steps": [
                    {"step": step, "kept": bool(kept), "held_out_cvs": list(map(_rounded, cvs))}
                    for step, _, *cvs, kept in checks[_CHECK].itertuples(index=False)
                ],
                "warnings": list(
                    dict.fromkeys(w for one in self._records for w in one["warnings"])
                ),
            }
        )


def _rounded(share: float) -> float | None:
    return None if np.isnan(share) else round(float(share), 4)
