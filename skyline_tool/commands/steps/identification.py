"""`skydia library --fasta`: search for the peptides that the components suggest, and write them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.chemistry.digest_settings import DigestSettings
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.data.arrays import Ints
from dia_plugins.parafac.components import corrected
from dia_plugins.parafac.settings import LibrarySettings
from dia_plugins.parafac.slices import Plan
from dia_plugins.scoring.chromatograms import Scorer
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.search.calibration import RunCalibration
from dia_plugins.search.digest import Digest, scrambled
from dia_plugins.search.engine import FirstSearch, Search
from dia_plugins.search.identifications import Identification, assays_of
from dia_plugins.search.library import has_both_kinds
from dia_plugins.search.proteome import ProteomeSource
from dia_plugins.search.settings import SearchSettings
from dia_plugins.search.window import Instrument
from skyline_tool.commands.steps.curation import curate_study
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.library_precursors import Identified, identified_in
from skyline_tool.commands.steps.search import runs_of
from skyline_tool.commands.steps.search_targets import ProteomeTargets
from skyline_tool.exports import library_entries as tables
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.libraries.blib import write_blib
from skyline_tool.ledger import Ledger, Record, Urgent
from skyline_tool.store.arrow_files import save
from skyline_tool.store.checkpoints import Checkpoints
from skyline_tool.store.extracting import extract_study
from skyline_tool.store.runs import StoredRun
from skyline_tool.store.unfinished_library import StoredComponents
from skyline_tool.store.workers import Workers, available_cores

_LARGE_ERROR_PPM = 10.0
_LOOSE_FDR = 0.05
OWN_LIBRARY = Urgent(
    "The library was made from these very runs, so its false entries are found again, and no decoy "
    "stands for them. The true error is up to the q-values plus the library's own FDR."
)


def search_settings_of(settings: LibrarySettings) -> SearchSettings:
    shared = {*DigestSettings.model_fields, "seed", "demultiplex", "peak_fwhm_s"}
    given = settings.model_dump(include=shared)
    return SearchSettings(**given, mass_tolerance_ppm=settings.search_tolerance_ppm)


@dataclass(frozen=True)
class LibrarySearch:
    """The engine of `skydia search`, from its calibration to its q-values."""

    job: Job
    wanted: ProteomeTargets
    stored: Sequence[StoredRun]  # in the order of the job's paths, as in the plan
    plan: Plan
    components: StoredComponents
    settings: LibrarySettings
    workers: Workers

    def identify(
        self, source: ProteomeSource, folder: Path
    ) -> tuple[Identified, Identified | None]:
        """In the proteins, and in the scrambled control. The components lose their mass errors."""
        calibrated = self._engine(folder).calibrate(source)
        instrument = self._recalibrate(calibrated)
        found = self._search(calibrated, instrument, folder)
        if not (share := self.settings.scramble):
            return found, None
        self.job.progress.say("Searching scrambled proteins.")
        proteins = scrambled(self.wanted.proteins, self.settings, share, self.settings.seed)
        assert isinstance(calibrated.source, ProteomeSource)
        control = replace(
            calibrated.source, digest=Digest.of(proteins, self.settings).without(source.digest)
        )
        return found, self._search(
            calibrated._replace(source=control), instrument, folder / "scrambled"
        )

    @cached_property
    def _runs(self) -> pd.DataFrame:
        return runs_of(self.job.paths, self.wanted)

    def _engine(self, folder: Path) -> Search:
        stored, checkpoints = (
            [self.stored[n] for n in self._runs.given],
            Checkpoints(folder / "search"),
        )
        return Search(
            stored, search_settings_of(self.settings), checkpoints, self.workers.one_by_one
        )

    def _recalibrate(self, calibrated: FirstSearch) -> Instrument:
        """By the run with the most confident hits. Returns its instrument."""
        best = int(np.argmax([one.precursors for one in calibrated.calibrations]))
        instrument, run = calibrated.instruments[best], self._runs.given[best]
        report_mass_errors(
            calibrated.calibrations[best], instrument, self.job.record, self.job.ledger
        )
        errors = instrument.ms1 or instrument.fragments, instrument.fragments
        common = [self.plan.calibration.common_error(run, error) for error in errors]
        for path, batch in zip(self.components.paths, self.components.batches(), strict=True):
            save([corrected(one, *common) for one in batch], path)
        return instrument

    def _search(self, calibrated: FirstSearch, instrument: Instrument, folder: Path) -> Identified:
        source, runs, settings = calibrated.source, self._runs, self.settings
        assert isinstance(source, ProteomeSource)
        if settings.search_in != "scans":
            checkpoints = Checkpoints(folder)
            if "suggested" not in checkpoints:
                checkpoints["suggested"] = self._suggested(source.digest, instrument)
            screens_all = settings.search_in == "both"
            source = replace(source, suggested=checkpoints["suggested"], screens_all=screens_all)
        found = self._engine(folder).find(calibrated._replace(source=source))
        if not has_both_kinds(found.consensus_times["number"]):
            return Identified.nothing()
        searched = self.wanted.searched(found, runs, search_settings_of(settings), self.job)
        study = extract_study(found, searched, runs, self.wanted.file, folder, self.workers)
        curated = curate_study(study, CurationSettings(max_rounds=1, seed=settings.seed))
        scoring = ScoringSettings(seed=settings.seed, fdr=settings.fdr)
        scorer = Scorer(curated.findings, curated.calibration, scoring, True, from_raw_runs=True)
        findings = scorer.score(study.partition).findings
        return identified_in(study, findings, found, self.plan, self.components, settings)

    def _suggested(self, digest: Digest, instrument: Instrument) -> Ints:
        from dia_plugins.search.sage import parts_of, suggest  # Sage may be absent

        parts = self.workers.alone().one_by_one(np.asarray, list(parts_of(digest)), "Suggesting")
        threads = self.job.cores or available_cores()
        return suggest(self.components, digest, parts, self.settings, instrument, threads)


def write_library(
    job: Job,
    found: Identified,
    control: Identified | None,
    components: pd.DataFrame,
    settings: LibrarySettings,
) -> pd.DataFrame:
    """Returns the table of components with their peptides."""
    (table, accepted), folder = found, job.folder.staged / "tables"
    write_table(table, folder / "identifications.csv")
    write_table(tables.protein_table(table), folder / "protein_groups.csv")
    write_table(tables.fragment_table(accepted), folder / "fragments.csv")
    job.record["counts"] |= library_counts(table, settings.fdr)
    if control:
        _write_blib(job, control.accepted, "scrambled.blib")
        job.record["counts"]["scrambled_precursors"] = len(control.accepted)
    if accepted:
        _write_blib(job, accepted, "library.blib")
        assays = list(assays_of(accepted))
        write_table(
            tables.assay_table(assays), job.folder.staged / "skyline/assays.csv", verbatim=True
        )
        job.ledger.skip(
            "precursors in the assay list: under 4 usable ions", len(accepted) - len(assays)
        )
    else:
        job.ledger.warn(why_no_library(table, settings.fdr))
    return tables.with_peptides(components, table[table.InLibrary])


def _write_blib(job: Job, accepted: list[Identification], name: str) -> None:
    if accepted:
        entries = [one.entry() for one in sorted(accepted, key=lambda one: one.time_s)]
        sources = [str(path.resolve()) for path in job.paths]
        write_blib(entries, job.folder.staged / "skyline" / name, sources)


def report_mass_errors(
    measured: RunCalibration, used: Instrument, record: Record, ledger: Ledger
) -> None:
    """Of the run by which the components are corrected."""
    levels = ("ms1", measured.ms1, used.ms1), ("ms2", measured.fragments, used.fragments)
    for level, error, own in levels:
        record["calibration"] |= {
            f"{level}_error_ppm": error and round(error.median_ppm, 2),
            f"{level}_tolerance_ppm": own and round(own.tolerance_ppm, 2),
        }
        if error and abs(error.median_ppm) > _LARGE_ERROR_PPM:
            ledger.warn(
                f"{level.upper()} masses are off by {error.median_ppm:+.0f} ppm. They are "
                "corrected here and in the exported spectra, but Skyline extracts from the runs as "
                "they are."
            )
    if not measured.fragments:
        ledger.note(
            "The first search found too few peptides to recalibrate masses, so they were matched "
            f"as they are, within {used.fragments.tolerance_ppm:.0f} ppm."
        )
    elif measured.has_ms1 and not measured.ms1:
        ledger.note("MS1 shows too few of the identified precursors to be recalibrated.")


def library_counts(identifications: pd.DataFrame, fdr: float) -> Record:
    passed = identifications[identifications.InLibrary]
    peptides, components = passed.PeptideModifiedSequence, passed.Component
    return {
        "components_identified": components[components > 0].nunique(),
        "library_precursors": len(passed),
        "library_precursors_without_component": int((components == 0).sum()),
        "library_peptides": peptides.nunique(),
        "library_proteins": len({names.split(";")[0] for names in passed.ProteinName}),
        "peptides_at_fdr": peptides[passed.PeptideQValue <= fdr].nunique(),
        "protein_groups_at_fdr": passed.ProteinGroup[passed.ProteinQValue <= fdr].nunique(),
    }


def why_no_library(identifications: pd.DataFrame, fdr: float) -> str:
    def passing(fdr: float) -> int:
        return int((identifications.QValue[~identifications.IsDecoy] <= fdr).sum())

    rate = f"{100 * fdr:g}% FDR"
    if count := passing(fdr):
        return (
            f"{count:,} precursors pass {rate}, but none passes peptide_fdr and protein_fdr, so "
            "there is no library. Raise those under [library] in the settings file."
        )
    head = (
        f"No precursor passes {rate}, which takes at least {1 / fdr:.0f} of them, so "
        "there is no library."
    )
    if count := passing(_LOOSE_FDR):
        return (
            f"{head} {count:,} pass at {_LOOSE_FDR:.0%}: to keep them, set fdr = {_LOOSE_FDR} "
            "under [library] in the settings file."
        )
    also = f" None passes at {_LOOSE_FDR:.0%} either." if fdr < _LOOSE_FDR else ""
    return (
        f"{head}{also} The runs may be too short or too weak, or else the FASTA file, the enzyme "
        "or the modifications do not suit them."
    )
