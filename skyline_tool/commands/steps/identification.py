"""`skydia library --fasta`: search the runs, with the peptides that their components suggest."""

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
from dia_plugins.search.digest import Digest, scrambled
from dia_plugins.search.engine import Calibrated, Search
from dia_plugins.search.library import has_both_kinds
from dia_plugins.search.proteome import ProteomeSource
from dia_plugins.search.settings import SearchSettings
from dia_plugins.search.window import Instrument
from skyline_tool.commands.advice import library as advice
from skyline_tool.commands.steps.curation import curate_study
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.library_precursors import Identified, identified_in
from skyline_tool.commands.steps.search import runs_of
from skyline_tool.commands.steps.search_targets import ProteomeTargets
from skyline_tool.store.arrow_files import save
from skyline_tool.store.checkpoints import Checkpoints
from skyline_tool.store.extracting import extract_study
from skyline_tool.store.runs import StoredRun
from skyline_tool.store.unfinished_library import StoredComponents
from skyline_tool.store.workers import Workers, available_cores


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

    def _recalibrate(self, calibrated: Calibrated) -> Instrument:
        """By the run with the most confident hits. Returns its instrument."""
        best = int(np.argmax([one.precursors for one in calibrated.calibrations]))
        instrument, run = calibrated.instruments[best], self._runs.given[best]
        advice.report_mass_errors(
            calibrated.calibrations[best], instrument, self.job.record, self.job.ledger
        )
        errors = instrument.ms1 or instrument.fragments, instrument.fragments
        common = [self.plan.calibration.common_error(run, error) for error in errors]
        for path, batch in zip(self.components.paths, self.components.batches(), strict=True):
            save([corrected(one, *common) for one in batch], path)
        return instrument

    def _search(self, calibrated: Calibrated, instrument: Instrument, folder: Path) -> Identified:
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
