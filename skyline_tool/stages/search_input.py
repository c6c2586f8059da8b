"""What a search looks for: the precursors of a library, of proteins, or of a document.

Each is read before the runs are, so that a mistake shows at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd

from dia_plugins.arrays import Ints, Records
from dia_plugins.extraction.digest import Digest
from dia_plugins.extraction.library import Library, Targets, are_decoys
from dia_plugins.extraction.places import shortlist
from dia_plugins.extraction.proteome import ProteomeSource
from dia_plugins.extraction.settings import SearchSettings
from dia_plugins.extraction.sources import LibrarySource, Source
from dia_plugins.extraction.study import Found
from dia_plugins.prediction.predictor import Predictor
from dia_plugins.scans import Window, windows_hold
from skyline_tool.dataset.extracted import NO_PEAK
from skyline_tool.dataset.extracting import Searched
from skyline_tool.errors import InputError
from skyline_tool.formats.libraries.transitions import transition_table
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.stages.job import Job


@dataclass
class Sought(ABC):
    file: ReportFile
    training: Library | None  # for the predictors
    genes: Mapping[str, str] = field(default_factory=dict, kw_only=True)  # by protein
    least_match: ClassVar[float] = -np.inf

    @abstractmethod
    def source(
        self, windows: Sequence[Window], scanned: Window, settings: SearchSettings, job: Job
    ) -> Source: ...

    def cells_of(self, run: Path) -> dict[str, str]:
        """What is known of a run besides its file."""
        return {}

    def searched(
        self, found: Found, runs: pd.DataFrame, settings: SearchSettings, job: Job
    ) -> Searched:
        """The precursors that go on to be extracted, scored and listed."""
        places = self._kept(found, settings, job)
        if (is_decoy := are_decoys(places["number"])).all() or not is_decoy.any():
            cause = "has too few precursors in the runs' isolation windows"
            raise InputError(self.file.path, cause, "Check that it belongs to these runs")
        has_ms1 = any(one.has_survey for one in found.calibrations)
        listed = found.source.listed(places["number"])
        proteins = found.source.proteins(listed.number)
        table = transition_table(listed, proteins, settings.fragments, has_ms1)
        table["ProteinGene"] = table.ProteinName.map(self.genes).fillna("").astype(str)
        no_peaks = pd.DataFrame({"precursor": 0, "run": 0, **NO_PEAK}, [])
        return Searched(table, places, no_peaks, self.least_match)

    def _kept(self, found: Found, settings: SearchSettings, job: Job) -> Records:
        return shortlist(found.places)


@dataclass
class SoughtLibrary(Sought):
    targets: Targets

    def source(
        self, windows: Sequence[Window], scanned: Window, settings: SearchSettings, job: Job
    ) -> Source:
        source = LibrarySource.of(self.targets, self._analytes(), scanned, settings.seed)
        library = source.everything.library
        is_inside = windows_hold(windows, library.precursor_mz[::2])
        is_searched = is_inside & (library.ion_count[::2] > 0)
        job.ledger.skip("precursors: outside the isolation windows", (~is_inside).sum())
        job.ledger.skip(
            "precursors: no fragment in the scans' range", (is_inside & ~is_searched).sum()
        )
        job.record["counts"]["precursors_searched"] = int(is_searched.sum())
        if not is_searched.any():
            cause = "has no precursor in the runs' isolation windows, of m/z {:g} to {:g}"
            ends = windows[0].low_mz, windows[-1].high_mz
            raise InputError(
                self.file.path, cause.format(*ends), "Check that it belongs to these runs"
            )
        return source

    def _analytes(self) -> Ints:
        return np.arange(len(self.targets.library))

    def _kept(self, found: Found, settings: SearchSettings, job: Job) -> Records:
        kept = found.places if settings.keep_all else shortlist(found.places)
        unlisted = job.record["counts"]["precursors_searched"] - (~are_decoys(kept["number"])).sum()
        job.ledger.skip("precursors: not listed, as no run has a sign of them", unlisted)
        return kept


@dataclass
class SoughtProteins(Sought):
    proteins: dict[str, str]
    # The many forms of one peptide match the same noise, and a small file has too few decoys to
    # stand for that. So the odds must favour a precursor in some run.
    least_match: ClassVar[float] = 0.0

    def source(
        self, windows: Sequence[Window], scanned: Window, settings: SearchSettings, job: Job
    ) -> Source:
        job.progress.say(f"Digesting {len(self.proteins):,} proteins.")
        digest = Digest.of(self.proteins, settings)
        job.ledger.skip("peptides: they have a letter that is no amino acid", digest.unknown)
        source = ProteomeSource(digest, settings.max_charge, scanned, Predictor.untrained())
        job.record["counts"]["precursors_searched"] = count = source.count_in(windows)
        if not count:
            cause = "gives no peptide in the runs' isolation windows"
            raise InputError(
                self.file.path, cause, "Check the file, and the settings of the digest"
            )
        return source
