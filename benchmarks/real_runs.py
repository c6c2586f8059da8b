"""The precursors that `library` and `search` find in two real DIA runs.

    python benchmarks/real_runs.py

Both get the run's proteome and as many scrambled proteins. Twice the hits that only those explain
estimates the false ones.
"""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from measure import PRECURSOR, peaks_of, public

import skyline_tool
from dia_plugins.chemistry.digest_settings import DigestSettings
from dia_plugins.search.digest import scrambled
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.ledger import Ledger

# Each run, and what the names of its proteins hold
RUNS = {"tripletof_hye.mzXML.gz": "", "orbitrap_hela.mzML.gz": "_HUMAN"}
RATES = 0.01, 0.05
Targets = list[tuple[str, float]]  # the sequence and q-value of each precursor


def targets_of(table: pd.DataFrame) -> Targets:
    """A search lists a shared peptide under each of its proteins."""
    targets = table[~table.IsDecoy].drop_duplicates(PRECURSOR)
    return list(zip(targets.PeptideModifiedSequence, targets.QValue, strict=True))


def searches(run: Path, proteins: dict[str, str], folder: Path) -> Iterator[tuple[str, Targets]]:
    fasta = folder / "proteins.fasta"
    fasta.write_text("".join(f">{name}\n{own}\n" for name, own in proteins.items()))
    skyline_tool.library(run, folder / "library", fasta=fasta)
    yield "library", targets_of(pd.read_csv(folder / "library/tables/identifications.csv"))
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
        traps = scrambled(real, DigestSettings(), share=1, seed=0)
        proteins = real | {f"trap_{protein}": own for protein, own in traps.items()}
        proteome = " ".join(real.values()).replace("I", "L")
        print(f"{f'{name}, {len(real)} proteins':<42}", *(f"at {r:.0%}  false" for r in RATES))
        with tempfile.TemporaryDirectory() as folder:
            for way, targets in searches(public(f"runs/{name}"), proteins, Path(folder)):
                print(f"  {way:<40}", *counts(targets, proteome), flush=True)


if __name__ == "__main__":
    main()
