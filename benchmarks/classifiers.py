"""Networks against the linear classifier on the same features.

python benchmarks/classifiers.py [--sizes 500 5000 50000]
"""

import argparse
from dataclasses import replace

import numpy as np

from dia_plugins.curation import CurationSettings
from dia_plugins.curation.curating import curate_parts
from dia_plugins.data.parts import Partition
from dia_plugins.scoring.chromatograms import Scorer
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.simulation import Design, identities_of, simulate

FAINT = Design(runs=1, points=70, heights=(30, 1000), absent=0, isomers=0, seed=2026)


def measure(name: str, design: Design, classifiers: tuple[str, ...]) -> None:
    analytes = list(simulate(design))
    traces, identities = [one.traces for one in analytes], identities_of(analytes)
    study = Partition.in_memory(traces, identities)
    curated, calibration = curate_parts(study, {}, CurationSettings())
    peaks = curated.of(study.parts[0]).peaks
    present = np.concatenate([one.present.ravel() for one in analytes])
    is_target = ~identities.is_decoy[peaks["analyte"]] & (peaks["label"] == 0)
    for classifier in classifiers:
        settings = ScoringSettings.model_validate({"classifier": classifier})
        fresh = Partition.in_memory(traces, identities)
        fresh.parts[0].checkpoints.update(study.parts[0].checkpoints)
        result = Scorer(curated, calibration, settings, overrule=False).score(fresh)
        in_run, in_study = (result.assessment.confidence[name] for name in ("run_q", "study_q"))
        errors = [1 - present[is_target & (in_run <= q)].mean() for q in (0.01, 0.05)]
        errors += [
            (peaks["analyte"][is_target & (in_study <= q)] >= design.targets).mean()
            for q in (0.01, 0.05)
        ]
        found = (is_target & present & (in_run <= 0.01)).sum()
        used = result.classifier.kind
        print(
            f"{name:<22}{classifier:<10}{used:<10}{found:8}",
            *(f"{error:8.2%}" for error in errors),
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--sizes", type=int, nargs="*", default=[500, 5000, 50000], help="half are decoys"
    )
    sizes = parser.parse_args().sizes
    print(f"{'':<22}asked     used    true at 1%   run 1%   run 5% study 1% study 5%")
    for size in sizes:
        design = replace(FAINT, targets=size * 3 // 8, entrapments=size // 8, decoys=size // 2)
        measure(f"{size} precursors", design, ("linear", "networks", "auto"))


if __name__ == "__main__":
    main()
