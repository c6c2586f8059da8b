"""`skydia decoys`: a transition list with a decoy for every target."""

import re
from typing import Any, cast, get_args

import numpy as np
import pandas as pd
from pyteomics import mass

from dia_plugins.arrays import Floats
from dia_plugins.decoys import Decoy, Method, make_decoy
from dia_plugins.scans import PROTON_DA, WATER_DA
from skyline_tool.api import Record
from skyline_tool.commands.job import Job
from skyline_tool.errors import InputError
from skyline_tool.reading import sequences
from skyline_tool.reading.transition_list import read_transition_list
from skyline_tool.writing.text import write_table

_ION = re.compile(r"([abcxyz])(\d+)|precursor")
_DEFAULT_SEED = 112358


def write_decoys(job: Job, method: str) -> Record:
    if method not in get_args(Method):
        raise InputError(
            "Options",
            f"{method!r} is not known",
            f"Give one of {', '.join(get_args(Method))}",
            "method",
        )
    seed = _DEFAULT_SEED if job.seed is None else job.seed
    report, table = read_transition_list(job.paths[0], job.ledger)
    job.ledger.skip(
        "transitions of small molecules: decoys need a sequence", table.is_molecule.sum()
    )
    table = table[~table.is_molecule]
    if table.IsDecoy.any():
        job.ledger.note("The document has decoys already. Remove them before importing these.")
    taken = {
        sequences.bare(one).replace("I", "L") for one in table.PeptideModifiedSequence.unique()
    }
    targets = table[~table.IsDecoy]
    rows: list[dict[str, Any]] = []
    for peptide, own in targets.groupby("peptide"):
        labelled = [sequences.residues(one) for one in own.ModifiedSequence.unique()]
        modified = {at for form in labelled for at, (_, mods) in enumerate(form) if mods}
        decoy = make_decoy(
            sequences.bare(str(peptide)), modified, cast(Method, method), taken, seed
        )
        if decoy is None:
            job.ledger.skip("transitions of peptides whose every decoy is a target", len(own))
            continue
        made = [_decoy_row(row, decoy) for row in own.itertuples()]
        job.ledger.skip(
            "transitions with an unknown ion, residue, m/z or modification", made.count(None)
        )
        rows += filter(None, made)
    if not rows:
        raise InputError(
            report.path,
            "has no target from which a decoy can be made",
            "Decoys need peptides, with their PrecursorMz and ProductMz",
        )
    decoys = pd.DataFrame(rows).drop_duplicates().dropna(axis=1, how="all")
    if "iRT" not in decoys:
        job.ledger.note(
            "The report has no RetentionTimeCalculatorScore, so the decoys have no iRT. If "
            "chromatograms are extracted around predicted times, use Refine > Add Decoys instead."
        )
    write_table(decoys, job.folder.staged / "skyline/decoys.csv", verbatim=True)
    job.record["settings"] = {"decoys": {"method": method, "seed": seed}}
    job.record["counts"] = {
        "decoy_peptides": decoys.PeptideModifiedSequence.nunique(),
        "decoy_transitions": len(decoys),
    }
    return job.publish([report])


def _decoy_row(target: Any, decoy: Decoy) -> dict[str, Any] | None:
    """Masses move by what their residues change, so losses, isotopes and labels carry over."""
    ion, before = _ION.match(target.FragmentIon), sequences.residues(target.ModifiedSequence)
    deltas = _modification_masses(before, target.PrecursorMz, target.PrecursorCharge)
    old = np.array([mass.std_aa_mass.get(letter, np.nan) for letter, _ in before]) + deltas
    new = np.array(
        [mass.std_aa_mass.get(r, np.nan) + deltas[at] for r, at in zip(*decoy, strict=True)]
    )
    if not ion or np.isnan([*old, target.PrecursorMz, target.ProductMz]).any():
        return None
    part = (
        slice(None)
        if not ion[1]
        else slice(int(ion[2]))
        if ion[1] in "abc"
        else slice(-int(ion[2]), None)
    )
    charge = (
        target.ProductCharge
        if pd.notna(target.ProductCharge)
        else 1
        if ion[1]
        else target.PrecursorCharge
    )
    light = sequences.residues(target.peptide)
    return {
        "ProteinName": "Decoys",
        "PeptideModifiedSequence": "".join(r + light[at][1] for r, at in zip(*decoy, strict=True)),
        "PrecursorMz": round(target.PrecursorMz + (new - old).sum() / target.PrecursorCharge, 6),
        "ProductMz": round(target.ProductMz + (new - old)[part].sum() / charge, 6),
        "PrecursorCharge": target.PrecursorCharge,
        "ProductCharge": charge,
        "FragmentName": target.FragmentIon,
        "LabelType": target.IsotopeLabelType,
        "LibraryIntensity": target.LibraryIntensity,
        "iRT": target.RetentionTimeCalculatorScore,
        "Decoy": True,
    }


def _modification_masses(residues: list[tuple[str, str]], mz: float, charge: int) -> Floats:
    """What rounding has lost, the precursor's m/z gives back, to the masses that look rounded."""
    deltas = np.array([sequences.modification_mass(*residue) for residue in residues])
    plain = sum(mass.std_aa_mass.get(letter, np.nan) for letter, _ in residues) + WATER_DA
    lost = (mz - PROTON_DA) * charge - plain - deltas.sum()
    rounded = (deltas != 0) & (deltas == deltas.round(1))
    return deltas + rounded * lost / rounded.sum() if rounded.any() and abs(lost) < 0.5 else deltas
