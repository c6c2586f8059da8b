"""`skydia decoys`: a transition list with a decoy for every target, which Skyline takes as such."""

from collections.abc import Iterator
from typing import Any, cast, get_args

import numpy as np
import pandas as pd

from dia_plugins.chemistry.decoy_assays import (
    PRECURSOR,
    Assay,
    AssayPeptide,
    DecoyMaker,
    MzRanges,
    Site,
    sequence_of,
    usual_gains,
)
from dia_plugins.chemistry.decoys import Method
from skyline_tool.commands.steps.job import Job, Options, start_job
from skyline_tool.commands.steps.unmarked_decoys import are_false_decoys, warn_of_false_decoys
from skyline_tool.errors import InputError
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.paths import AnyPath
from skyline_tool.formats.skyline.transition_list import peptides_of, read_transition_list
from skyline_tool.ledger import Ledger, Record

_DEFAULT_SEED = 112358
_USE_SKYLINE = "use Refine > Add Decoys instead"


def decoys(
    report: AnyPath, out: AnyPath, *, method: str = "shuffled", seed: int | None = None
) -> Record:
    """Write a transition list with a decoy for every target: mutated, reversed or shuffled.

    Args:
        report: Any Skyline report or document with transitions and their m/z.
        out: The result folder.
        method: How a sequence becomes a decoy.
        seed: Of every random choice.

    Returns:
        The contents of run.json.
    """
    with start_job("decoys", report, out, Options(seed=seed)) as job:
        return _write_decoys(job, method)


def _write_decoys(job: Job, method: str) -> Record:
    if method not in get_args(Method):
        remedy = f"Give one of {', '.join(get_args(Method))}"
        raise InputError("Options", f"{method!r} is not known", remedy, "method")
    seed = _DEFAULT_SEED if job.seed is None else job.seed
    report, table = read_transition_list(job.paths[0], job.ledger)
    table = _without_non_targets(table, job.ledger)
    rows = list(_decoy_rows(table, cast(Method, method), seed, job.ledger))
    if not rows:
        raise InputError(
            report.path,
            "has no target from which a decoy can be made",
            "Decoys need light or heavy peptides, with their PrecursorMz and ProductMz. For other "
            f"targets, {_USE_SKYLINE}",
        )
    decoys = pd.DataFrame(rows)
    job.record["settings"] = {"decoys": {"method": method, "seed": seed}}
    job.record["counts"] = {
        "decoy_peptides": decoys.PeptideModifiedSequence.nunique(),
        "decoy_transitions": len(decoys),
        "decoy_ions_replaced": int(decoys.pop("replaced").sum()),
    }
    _advise(decoys, job.record["counts"]["decoy_ions_replaced"], job.ledger)
    path = job.folder.staged / "skyline/decoys.csv"
    write_table(_with_clear_first_row(_without_gaps(decoys, job.ledger)), path, verbatim=True)
    return job.publish([report])


def _without_non_targets(table: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """The document's decoys stay, since their sequences are taken."""
    ledger.skip("transitions of small molecules: decoys need a sequence", table.is_molecule.sum())
    table = table[~table.is_molecule]
    if table.IsDecoy.any():
        ledger.warn("The document has decoys already. Remove them before importing these.")
    warn_of_false_decoys(table, ledger)
    false = are_false_decoys(table)
    ledger.skip("transitions of the list named Decoys", false.sum())
    return table[~false]


def _decoy_rows(
    table: pd.DataFrame, method: Method, seed: int, ledger: Ledger
) -> Iterator[dict[str, Any]]:
    targets = table[~table.IsDecoy]
    ranges = MzRanges(*((mz.min(), mz.max()) for mz in (targets.PrecursorMz, targets.ProductMz)))
    is_known = targets.IsotopeLabelType.isin(("light", "heavy"))
    ledger.skip("transitions of labels that Skyline cannot import", (~is_known).sum())
    peptides = list(peptides_of(targets[is_known], ledger))
    usual = usual_gains(peptides)
    maker = DecoyMaker(table.PeptideModifiedSequence.unique(), usual, ranges, method, seed)
    for peptide in _with_usual_labels(peptides, usual, ledger):
        if assay := maker.assay_for(peptide):
            yield from _rows(peptide, assay, ledger)
        else:
            count = sum(len(form.precursor.products) for form in peptide.forms)
            ledger.skip("transitions of peptides whose every decoy is a target", count)


def _with_usual_labels(
    peptides: list[AssayPeptide], usual: dict[Site, int], ledger: Ledger
) -> Iterator[AssayPeptide]:
    """Skyline labels an imported row as its settings say, never as the target was by hand."""
    if any(site.label == "heavy" for site in usual):
        ledger.warn(
            "Skyline refuses the heavy rows unless their label is ticked under Settings > Peptide "
            f"Settings > Modifications. If labels were set peptide by peptide, {_USE_SKYLINE}."
        )
    for peptide in peptides:
        forms = []
        for form in peptide.forms:
            if peptide.has_usual_label(form, usual):
                forms.append(form)
            else:
                count = len(form.precursor.products)
                ledger.skip("heavy transitions whose label is unlike the others'", count)
        if forms:
            yield peptide._replace(forms=forms)


def _rows(peptide: AssayPeptide, assay: Assay, ledger: Ledger) -> Iterator[dict[str, Any]]:
    sequence = sequence_of(assay.decoy, peptide)
    irt = next((form.irt for form in peptide.forms if pd.notna(form.irt)), np.nan)
    for form, precursor in zip(peptide.forms, assay.precursors, strict=True):
        for old, intensity in form.library_intensity.items():
            if not (ion := assay.ions.get(old)):
                ledger.skip("transitions for which the decoy has no ion of its own left", 1)
                continue
            name = PRECURSOR if ion.series == PRECURSOR else f"{ion.series}{ion.ordinal}"
            yield {
                "ProteinName": "Decoys",
                "PeptideModifiedSequence": sequence,
                "PrecursorMz": round(precursor.mz, 6),
                "ProductMz": round(precursor.products[ion], 6),
                "PrecursorCharge": precursor.charge,
                "ProductCharge": ion.charge,
                "FragmentName": name,
                "LabelType": form.label,
                "LibraryIntensity": intensity,
                "iRT": irt,
                "Decoy": True,
                "replaced": ion != old,
            }


def _advise(decoys: pd.DataFrame, replaced: int, ledger: Ledger) -> None:
    if replaced:
        ledger.note(
            f"{replaced:,} transitions have another ion than their target's, which would be shared "
            "with the target, lie outside the targets' m/z range, or have an impossible loss."
        )
    if decoys.iRT.isna().all():
        ledger.warn(
            "The report has no RetentionTimeCalculatorScore, so the decoys have no iRT. If "
            f"chromatograms are extracted around predicted times, {_USE_SKYLINE}."
        )
    if (decoys.FragmentName == PRECURSOR).all():
        ledger.warn(f"These decoys have no fragments and no isotopes, so {_USE_SKYLINE}.")
    ledger.warn(
        "Decoys have other m/z than their targets. DIA runs cover them, but PRM and SRM runs do "
        "not: export the method again with the decoys in it, and acquire new runs. For PRM runs "
        "that exist, use Refine > Add Decoys with Preserve precursor mass, if Skyline has that box."
    )


def _without_gaps(decoys: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """Skyline refuses a row whose intensity or iRT is empty."""
    decoys = decoys.dropna(axis=1, how="all")
    if "iRT" in decoys and (count := decoys.PeptideModifiedSequence[decoys.iRT.isna()].nunique()):
        ledger.note(f"{count:,} targets have no iRT, so their decoys have the others' median.")
        decoys = decoys.fillna({"iRT": decoys.iRT.median()})
    return decoys.fillna({"LibraryIntensity": 0})


def _with_clear_first_row(decoys: pd.DataFrame) -> pd.DataFrame:
    """Skyline takes for ProductMz the column whose first number is the largest that fits an ion.

    With a decoy's shifts many numbers fit, but none that is written with an exponent.
    """
    for name in decoys.columns.intersection(["LibraryIntensity", "iRT"]):
        if (first := decoys[name].iloc[0]) > decoys.ProductMz.iloc[0]:
            others = decoys[name].iloc[1:].astype(str)
            decoys[name] = [np.format_float_scientific(first, trim="-"), *others]
    return decoys
