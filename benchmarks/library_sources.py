"""How many precursors the components give, the scans, and both: on real runs and simulated ones.

    python benchmarks/library_sources.py [--fasta PROTEINS RUN]

Without a run, the three hard presets of the simulator are measured. The proteins are searched with
as many scrambled ones, and twice the hits in those estimates the false ones. The plain search is
Sage's best hit in each scan, ranked by hyperscore.
"""

import argparse
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from dia_plugins.confidence.qvalues import competition_q_values
from dia_plugins.deconvolution.components import Component
from dia_plugins.deconvolution.merging import merge
from dia_plugins.deconvolution.slices import Plan, deconvolve
from dia_plugins.deconvolution.survey import calibrate
from dia_plugins.identification.batches import Means
from dia_plugins.identification.digestion import proteins_holding
from dia_plugins.identification.error_rates import Identification
from dia_plugins.identification.fragments import annotate
from dia_plugins.identification.scrambling import scrambled
from dia_plugins.identification.search import best_hits, search
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import NO_COMPONENT
from dia_plugins.identification.study import PeptideSearch
from dia_plugins.simulation import dia_runs
from skyline_tool.dataset.spectra import store_run
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.ledger import Ledger
from skyline_tool.pipelines.demo_library import write_study
from skyline_tool.stages.deconvolution import survey_run

TRAP, RATES = "trap_", (0.01, 0.05)
VARIANTS = {
    "scans": LibrarySettings(search_in="scans"),
    "components, 3 pairs of scans": LibrarySettings(search_in="components", min_pairs=3),
    "components": LibrarySettings(search_in="components"),
    "both": LibrarySettings(),
}
Passed = list[tuple[float, Sequence[str]]]  # the q-value and the proteins of each target


def with_traps(proteins: dict[str, str]) -> dict[str, str]:
    traps = scrambled(proteins, LibrarySettings(scramble=1))
    return proteins | {TRAP + name: sequence for name, sequence in traps.items()}


def components_of(plan: Plan) -> list[Component]:
    stretches = (
        [one for piece in pieces for one in deconvolve(plan, piece).components]
        for pieces in plan.stretches()
    )
    return list(merge(stretches, plan.calibration.fwhm_s, plan.calibration.tolerance_ppm))


def plain_search(prepared: PeptideSearch, proteins: Mapping[str, str]) -> Passed:
    settings, scans = LibrarySettings(), [one for batch in prepared.spectra for one in batch]
    found = search([scans], proteins, settings, prepared.errors.tolerances, 2, depth=1)
    hits = sorted(best_hits([hit for _, own in found for hit in own], depth=1))
    best = list({(hit.peptide, hit.charge): hit for hit in hits}.values())
    scores, is_decoy = np.array([(hit.hyperscore, hit.is_decoy) for hit in best]).T
    q = competition_q_values(scores, is_decoy > 0)
    holders = proteins_holding({hit.peptide.leucine_form for hit in best}, proteins, settings)
    return [
        (own, holders[hit.peptide.leucine_form])
        for hit, own in zip(best, q, strict=True)
        if not hit.is_decoy
    ]


def purity(found: Sequence[Identification], components: Sequence[Component]) -> float:
    """The median share of an identified component's intensity that its b and y ions hold."""
    sure = [one.match for one in found if one.q_value <= RATES[-1] and not one.match.is_decoy]
    own = [(one, components[one.component]) for one in sure if one.component != NO_COMPONENT]
    shares = [
        sum(ion.intensity for ion in annotate(one.peptide, one.charge, held, 20))
        / held.intensity.sum()
        for one, held in own
    ]
    return float(np.median(shares)) if shares else np.nan


def compare(run: Path, proteins: dict[str, str], folder: Path) -> Iterator[tuple[str, Passed]]:
    stored = store_run(run, folder / "stored")
    survey = survey_run(stored)
    for name, settings in VARIANTS.items():
        plan = Plan([stored], stored.windows, calibrate([survey], settings), settings)
        components, means = [] if name == "scans" else components_of(plan), Means({}, threads=2)
        prepared = PeptideSearch.recalibrated(plan, components, proteins, settings, means)
        if name == "scans":
            yield f"plain search; {plan.fwhm_cycles:.1f} cycles", plain_search(prepared, proteins)
        found = prepared.identify(proteins, means)
        label = f"{name}; {purity(found, components):.0%} b and y" if components else name
        yield label, [(one.q_value, one.proteins) for one in found if not one.match.is_decoy]


def report(title: str, run: Path, proteins: dict[str, str], folder: Path) -> None:
    print(f"{title:<48}", *(f"at {rate:.0%}  false" for rate in RATES))
    for name, passed in compare(run, with_traps(proteins), folder):
        cells = []
        for rate in RATES:
            trapped = [all(p.startswith(TRAP) for p in own) for q, own in passed if q <= rate]
            cells.append(f"{len(trapped):5} {2 * sum(trapped):6}")
        print(f"  {name:<46}", *cells, flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, nargs="?")
    parser.add_argument("--fasta", type=Path)
    given = parser.parse_args()
    for name in [given.run.name] if given.run else ["SLOW_TOF", "STAGGERED_ORBITRAP", "FAST_TOF"]:
        with tempfile.TemporaryDirectory() as folder:
            run, fasta = given.run, given.fasta
            if not run:
                study = dia_runs.simulate_runs(getattr(dia_runs, name))
                [run], fasta = write_study(study, Path(folder))
                name += f", {len(study.planted)} planted"
            report(name, run, read_fasta(fasta, Ledger()), Path(folder))


if __name__ == "__main__":
    main()
