"""The precursors that `library` and `search` find in two real DIA runs, beside a plain search.

    python benchmarks/real_runs.py

All get the run's proteome and as many scrambled proteins. Twice the hits that only those explain
estimates the false ones. The plain search is Sage's best hit in each scan, ranked by hyperscore,
on scans that SkyDIA has demultiplexed and recalibrated.
"""

import re
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from measure import PRECURSOR, peaks_of, public

import skyline_tool
from dia_plugins.identification.batches import ExecutionContext
from dia_plugins.identification.digestion import scrambled
from dia_plugins.identification.identifying import PeptideSearch
from dia_plugins.identification.sage import best_hits, search
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.parafac.calibration import calibrate
from dia_plugins.parafac.slices import Plan
from dia_plugins.scoring.qvalues import competition_q_values
from skyline_tool.commands.steps.deconvolution import measure_run
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.ledger import Ledger
from skyline_tool.store.runs import store_run

# Each run, and what the names of its proteins hold
RUNS = {"tripletof_hye.mzXML.gz": "", "orbitrap_hela.mzML.gz": "_HUMAN"}
RATES = 0.01, 0.05
Targets = list[tuple[str, float]]  # the sequence and q-value of each precursor


def plain_search(run: Path, proteins: Mapping[str, str], folder: Path) -> Targets:
    settings, stored = LibrarySettings(search_in="scans"), store_run(run, folder / "stored")
    plan = Plan([stored], stored.windows, calibrate([measure_run(stored)], settings), settings)
    prepared = PeptideSearch.recalibrated(
        plan, [], proteins, settings, ExecutionContext({}, threads=1)
    )
    scans = [one for batch in prepared.spectra for one in batch]
    found = search([scans], proteins, settings, prepared.errors.tolerances, 1, depth=1)
    hits = sorted(best_hits([hit for _, own in found for hit in own], depth=1))
    best = list({(hit.peptide, hit.charge): hit for hit in hits}.values())
    scores, is_decoy = np.array([(hit.hyperscore, hit.is_decoy) for hit in best]).T
    q_values = competition_q_values(scores, is_decoy > 0)
    pairs = zip(best, q_values, strict=True)
    return [(hit.peptide.leucine_form, q) for hit, q in pairs if not hit.is_decoy]


def targets_of(table: pd.DataFrame) -> Targets:
    """A search lists a shared peptide under each of its proteins."""
    targets = table[~table.IsDecoy].drop_duplicates(PRECURSOR)
    return list(zip(targets.PeptideModifiedSequence, targets.QValue, strict=True))


def searches(run: Path, proteins: dict[str, str], folder: Path) -> Iterator[tuple[str, Targets]]:
    fasta, settings = folder / "proteins.fasta", folder / "settings.toml"
    fasta.write_text("".join(f">{name}\n{own}\n" for name, own in proteins.items()))
    yield "plain search", plain_search(run, proteins, folder)
    for where in ("scans", "both"):
        settings.write_text(f'[library]\nsearch_in = "{where}"')
        skyline_tool.library(run, folder / where, fasta=fasta, settings=settings)
        table = pd.read_csv(folder / where / "tables/identifications.csv")
        yield f"library, search_in = {where}", targets_of(table)
    yield "search", targets_of(peaks_of(skyline_tool.search, run, fasta=fasta))


def counts(targets: Targets, proteome: str) -> Iterator[str]:
    for rate in RATES:
        passed = [re.sub(r"\[.*?\]|[^A-Z]", "", sequence) for sequence, q in targets if q <= rate]
        trapped = sum(sequence.replace("I", "L") not in proteome for sequence in passed)
        yield f"{len(passed):5} {2 * trapped:6}"


def main() -> None:
    everything = read_fasta(public("spectra/hye.fasta.gz"), Ledger())
    for name, species in RUNS.items():
        real = {protein: own for protein, own in everything.items() if species in protein}
        traps = scrambled(real, LibrarySettings(scramble=1))
        proteins = real | {f"trap_{protein}": own for protein, own in traps.items()}
        proteome = " ".join(real.values()).replace("I", "L")
        print(f"{f'{name}, {len(real)} proteins':<42}", *(f"at {r:.0%}  false" for r in RATES))
        with tempfile.TemporaryDirectory() as folder:
            for way, targets in searches(public(f"runs/{name}"), proteins, Path(folder)):
                print(f"  {way:<40}", *counts(targets, proteome), flush=True)


if __name__ == "__main__":
    main()
