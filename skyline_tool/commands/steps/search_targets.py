"""What a search looks for: the precursors of a library, of proteins, or of a document.

Each is read before the runs are, so that a mistake shows at once.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PureWindowsPath
from typing import ClassVar

import numpy as np
import pandas as pd

from dia_plugins.chemistry import sequences
from dia_plugins.chemistry.ladders import Ladders, Peptide
from dia_plugins.data.arrays import Ints, Records
from dia_plugins.data.scans import Window, windows_hold
from dia_plugins.prediction.predictor import Predictor
from dia_plugins.search.consensus import shortlist
from dia_plugins.search.digest import Digest
from dia_plugins.search.engine import SearchResult
from dia_plugins.search.library import ION, Library, Targets, are_decoys, has_both_kinds
from dia_plugins.search.proteome import ProteomeSource
from dia_plugins.search.settings import SearchSettings
from dia_plugins.search.sources import LibrarySource, Source, decoy_mz
from skyline_tool.commands.steps.job import Job
from skyline_tool.errors import InputError
from skyline_tool.formats.libraries.transitions import DECOY_PREFIX, sequences_of, transition_table
from skyline_tool.formats.paths import RunPath, report_stem
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.skyline.document_targets import DocumentTargets, read_document_targets
from skyline_tool.ledger import Ledger, first_few
from skyline_tool.store.extracting import NO_PEAK, Searched

_BACKBONE = r"^(?P<series>[abcxyz])(?P<ordinal>\d{1,2})(?: -(?P<loss_da>[\d.]+))?$"
_LEFT = "analytes left as they were: "


@dataclass
class SearchTargets(ABC):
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
        self, found: SearchResult, runs: pd.DataFrame, settings: SearchSettings, job: Job
    ) -> Searched:
        """The precursors that go on to be extracted, scored and listed."""
        consensus_times = self._kept(found, settings, job)
        if not has_both_kinds(consensus_times["number"]):
            cause = "has too few precursors in the runs' isolation windows"
            raise InputError(self.file.path, cause, "Check that it belongs to these runs")
        has_ms1 = any(one.instrument.ms1 for one in found.setups)
        listed = found.source.listed(consensus_times["number"])
        proteins = found.source.proteins(listed.number)
        table = transition_table(listed, proteins, settings.fragments, has_ms1)
        table["ProteinGene"] = (
            table.ProteinName.map(self.genes).astype(object).fillna("").astype(str)
        )
        no_peaks = pd.DataFrame({"precursor": 0, "run": 0, **NO_PEAK}, [])
        return Searched(table, consensus_times, no_peaks, self.least_match)

    def _kept(self, found: SearchResult, settings: SearchSettings, job: Job) -> Records:
        return shortlist(found.consensus_times)


@dataclass
class LibraryTargets(SearchTargets):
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

    def _kept(self, found: SearchResult, settings: SearchSettings, job: Job) -> Records:
        kept = found.consensus_times if settings.keep_all else shortlist(found.consensus_times)
        unlisted = job.record["counts"]["precursors_searched"] - (~are_decoys(kept["number"])).sum()
        job.ledger.skip("precursors: not listed, as no run has a sign of them", unlisted)
        return kept


@dataclass
class ProteomeTargets(SearchTargets):
    proteins: dict[str, str]
    # The many forms of one peptide match the same noise, and a small file has too few decoys to
    # stand for that. So the odds must favour a precursor in some run.
    least_match: ClassVar[float] = 0.0

    def source(
        self, windows: Sequence[Window], scanned: Window, settings: SearchSettings, job: Job
    ) -> ProteomeSource:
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


@dataclass
class DocumentSearchTargets(LibraryTargets):
    """Each label of each analyte is one precursor of the library, whose row is its `target`."""

    document: DocumentTargets  # with those transitions alone that are searched
    document_run: dict[Path, int]  # of the runs that it has

    @classmethod
    def of(cls, path: Path, annotations: dict[str, str], job: Job) -> "DocumentSearchTargets":
        document = read_document_targets(path, annotations, job.ledger)
        table = _searchable(document.transitions, job.ledger)
        if not len(table):
            why = [text.removeprefix(_LEFT) for text in job.ledger.skipped if _LEFT in text]
            cause = f"has no target peptides that can be searched ({'; '.join(why)})"
            raise InputError(path, cause, "Add peptides with b and y ions, or use `skydia curate`")
        runs = _match_runs(job.paths, document.runs, job.ledger)
        table = table.assign(target=table.groupby(["analyte", "label"]).ngroup())
        targets = Targets(_library(table), [])
        return cls(document.file, None, targets, document._replace(transitions=table), runs)

    def cells_of(self, run: Path) -> dict[str, str]:
        if run not in self.document_run:
            return {}
        cells = self.document.runs.iloc[self.document_run[run]]
        return {str(name): text for name, text in cells.items()}

    def searched(
        self, found: SearchResult, runs: pd.DataFrame, settings: SearchSettings, job: Job
    ) -> Searched:
        """All of them, each with a decoy that has the same labels, ions and flags."""
        table = self.document.transitions
        decoys = found.source.listed(2 * np.arange(len(self.targets.library)) + 1).library.peptides
        twins = self._decoy_rows(decoys)
        # A decoy that gets no chromatogram would be reported as if it were one of the user's.
        is_placed = (
            twins.number.isin(found.consensus_times["number"])
            .groupby(twins.analyte)
            .transform("any")
        )
        rows = [table.assign(number=2 * table.target), twins[is_placed]]
        own = [self.document_run.get(job.paths[number], -1) for number in runs.given]
        links = pd.DataFrame({"document_run": own, "run": runs.index})
        peaks = self.document.peaks.merge(links)
        peaks = peaks[peaks.precursor.isin(table.precursor)].assign(in_document=True)
        return Searched(pd.concat(rows, ignore_index=True), found.consensus_times, peaks)

    def _analytes(self) -> Ints:
        return self.document.transitions.groupby("target").analyte.first().to_numpy()

    def _decoy_rows(self, decoys: Ladders) -> pd.DataFrame:
        table = self.document.transitions
        labelled = pd.Series(sequences_of(decoys)).iloc[table.target].set_axis(table.index)
        sequence, mz = labelled.groupby(table.analyte).transform("first"), table.ProductMz.copy()
        backbone = table[table.is_backbone]
        own = backbone.target.to_numpy()
        mz[table.is_backbone] = decoy_mz(
            _ions(backbone), own, self.targets.library.peptides, decoys
        )
        return table.assign(
            number=2 * table.target + 1,
            analyte=table.analyte + table.analyte.max() + 1,
            precursor=table.precursor + table.precursor.max() + 1,
            ProteinName=DECOY_PREFIX + table.ProteinName,
            ModifiedSequence=labelled,
            ProductMz=mz,
            IsDecoy=True,
            **dict.fromkeys(("PeptideModifiedSequence", "peptide"), sequence),
            **dict.fromkeys(("TransitionLocator", "StandardType"), ""),
        )


def _searchable(table: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Those of the analytes that a fair decoy can be made for, with their ions parsed."""
    table = table.join(table.FragmentIon.str.extract(_BACKBONE))
    table["ordinal"] = table.ordinal.astype(float)
    sequence = table.ModifiedSequence.mask(table.is_molecule, "")
    known = {one: (sequences.mass_of(one), len(sequences.bare(one))) for one in sequence.unique()}
    mass_da, length = np.array([known[one] for one in sequence]).T
    table["is_backbone"] = table.ordinal.between(1, length - 1)
    by_label = table.groupby(["analyte", "label"])
    faults = {
        "they are decoys, and the search makes its own": table.IsDecoy,
        "small molecules have no decoys": table.is_molecule,
        "their sequence has an unknown mass": pd.Series(np.isnan(mass_da), table.index),
        "they have no b or y ions": ~by_label.is_backbone.transform("any"),
        "a search cannot apply their spectrum filter": table.SpectrumFilter != "",
        "their charge is negative": table.PrecursorCharge.fillna(0) < 0,
    }
    for why, has_fault in faults.items():
        analytes = table.analyte[has_fault.loc[table.index]].unique()
        ledger.skip(_LEFT + why, len(analytes))
        table = table[~table.analyte.isin(analytes)]
    return table.reset_index(drop=True)


def _library(table: pd.DataFrame) -> Library:
    """Explicit times are left out: they are often taken from the very runs that are searched."""
    precursors = table.drop_duplicates("target").sort_values("target")
    peptides = [
        Peptide(
            "".join(letter for letter, _ in own),
            tuple(sequences.modification_mass(*r) for r in own),
        )
        for own in map(sequences.residues, precursors.ModifiedSequence)
    ]
    ladders = Ladders.of(peptides, precursors.PrecursorCharge.tolist())
    rows = table[table.is_backbone].drop_duplicates(["target", "transition"])
    mz, irt = precursors.PrecursorMz.to_numpy(), precursors.RetentionTimeCalculatorScore.to_numpy()
    return Library.of(ladders, mz, irt, rows.target.to_numpy(), _ions(rows))


def _ions(rows: pd.DataFrame) -> Records:
    ions = np.zeros(len(rows), ION)
    ions["mz"], ions["intensity"] = rows.ProductMz, rows.LibraryIntensity
    ions["series"], ions["ordinal"] = list(map(ord, rows.series)), rows.ordinal
    ions["charge"] = rows.ProductCharge.fillna(1).abs()
    ions["loss_da"] = rows.loss_da.astype(float).fillna(0)
    return ions


def _match_runs(paths: list[Path], runs: pd.DataFrame, ledger: Ledger) -> dict[Path, int]:
    """By name, as a converted file has another ending. A name must stand for one run alone."""
    recorded = [RunPath.parse(text).path for text in runs.FilePath]
    found: dict[Path, int] = {}
    for levels in (1, 2):  # the folder tells apart files of one name
        own = _by_name([str(path.absolute()) for path in paths], levels)
        theirs = _by_name(recorded, levels)
        found |= {paths[n]: theirs[name] for name, n in own.items() if name in theirs}
    if len(runs) and (others := sorted(path.name for path in paths if path not in found)):
        ledger.warn(
            f"The document has no run, or several, named like {first_few(others)}, so their "
            "results are only in the tables and the library. To import them, name each file as "
            f"in the document, which has {first_few(runs.FileName.tolist(), 3)}."
        )
    if found and (left := runs.ReplicateName.drop(list(found.values())).tolist()):
        ledger.note(f"These replicates were not searched, and keep their peaks: {first_few(left)}.")
    return found


def _by_name(files: list[str], levels: int) -> dict[str, int]:
    """The place of each file that no other is like in its last `levels`, without the ending."""
    paths = [PureWindowsPath(file.casefold()) for file in files]
    names = ["/".join((*p.parts[-levels:-1], report_stem(Path(p.name)))) for p in paths]
    counts = Counter(names)
    return {name: n for n, name in enumerate(names) if counts[name] == 1}
