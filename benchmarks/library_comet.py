"""What another engine finds in the exported spectra, which are made without any proteins.

    python benchmarks/library_comet.py RUN PROTEINS

It needs Comet as `comet-ms`. Precursors are counted by their best E-value, against its own decoys.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from pyteomics import mgf

import skyline_tool
from dia_plugins.scoring.qvalues import competition_q_values
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.ledger import Ledger

PARAMETERS = {
    **{"database_name": "proteins.fasta", "decoy_search": 1, "allowed_missed_cleavage": 1},
    **{"peptide_mass_tolerance": 20, "isotope_error": 1, "minimum_peaks": 5},
    **{"fragment_bin_tol": 0.02, "fragment_bin_offset": 0.0, "theoretical_fragment_ions": 0},
    **{"output_txtfile": 1, "output_pepxmlfile": 0, "num_output_lines": 1},
}


def comet(folder: Path, spectra: list[dict[str, object]]) -> str:
    with (folder / "spectra.mgf").open("w") as file:
        mgf.write(spectra, file)
    subprocess.run(["comet-ms", "spectra.mgf"], cwd=folder, check=True, capture_output=True)
    found = pd.read_csv(folder / "spectra.txt", sep="\t", skiprows=1, index_col=False)
    best = found.sort_values("e-value").drop_duplicates(["modified_peptide", "charge"])
    is_decoy = best.protein.str.fullmatch(r"DECOY_[^,]*(,DECOY_[^,]*)*").to_numpy(bool)
    q = competition_q_values(-best["e-value"].to_numpy(), is_decoy)[~is_decoy]
    return f"{len(spectra):5} spectra: {(q <= 0.01).sum()} at 1%, {(q <= 0.05).sum()} at 5%"


def main(run: Path, fasta: Path) -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        proteins = read_fasta(fasta, Ledger()).items()
        (folder / "proteins.fasta").write_text("".join(f">{n}\n{own}\n" for n, own in proteins))
        subprocess.run(["comet-ms", "-p"], cwd=folder, check=True, capture_output=True)
        text = (folder / "comet.params.new").read_text()
        for key, value in PARAMETERS.items():
            text = re.sub(f"(?m)^{key} = .*", f"{key} = {value}", text)
        (folder / "comet.params").write_text(text)
        skyline_tool.library(run, folder / "out")
        is_in_ms1 = pd.read_csv(folder / "out/tables/components.csv").PrecursorSource == "MS1"
        for name in ("components.mgf", "by_precursor.mgf"):
            with mgf.MGF(str(folder / "out/spectra" / name)) as file:
                spectra = list(file)
            if name == "components.mgf":
                in_ms1 = [one for one, is_in in zip(spectra, is_in_ms1, strict=True) if is_in]
                print(f"{'only with a precursor in MS1':<30}", comet(folder, in_ms1), flush=True)
            print(f"{name:<30}", comet(folder, spectra), flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
