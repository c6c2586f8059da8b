"""q-values against the truth of simulated chromatograms, in studies of many kinds."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from dia_plugins.curation import CurationSettings, curate
from dia_plugins.curation.curating import curate_parts
from dia_plugins.data.parts import Partition
from dia_plugins.data.tables import Findings
from dia_plugins.scoring.chromatograms import Scorer
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.simulation import Design, identities_of, simulate

USUAL = {"points": 50, "heights": (100, 5000), "absent": 0.4, "isomers": 0, "runs": 3}
STUDIES = {
    "half present": {"targets": 300, "entrapments": 300, "decoys": 600},
    "few present": {"targets": 150, "entrapments": 750, "decoys": 900, "absent": 0.1},
    "most present": {"targets": 600, "entrapments": 30, "decoys": 600, "absent": 0.05},
    "30 runs": {"runs": 30, "targets": 120, "entrapments": 120, "decoys": 240},
    "standards": {"targets": 400, "decoys": 400, "heavy": True, "absent": 0.75},
}
NAMES = [
    name if name == "half present" else pytest.param(name, marks=pytest.mark.slow)
    for name in STUDIES
]
HALF_PRESENT = {"targets": 300, "entrapments": 300, "decoys": 600, "absent": 0.3, "ms1": True}


@cache
def simulated(**design):
    return tuple(simulate(Design(**USUAL | design)))


def judged(analytes, traces=None, **settings):
    """The light targets' confidence, with whose it is and whether they are there."""
    traces, identities = traces or [one.traces for one in analytes], identities_of(analytes)
    parts = Partition.in_memory(traces, identities, parts=3)
    curated, calibration = curate_parts(
        parts, {}, CurationSettings(steps=["transitions", "boundaries"])
    )
    result = Scorer(curated, calibration, ScoringSettings(**settings), overrule=False).score(parts)
    assert not any("fault" in str(result.findings.of(part).skipped) for part in parts.parts)
    ids = result.assessment.peak_ids
    analyte = ids["analyte"]
    table = pd.DataFrame(result.assessment.confidence).assign(
        analyte=analyte,
        run=ids["run"],
        protein=[analytes[number].protein for number in analyte],
        present=np.concatenate([one.present.ravel() for one in analytes]),
    )
    is_light = ids["precursor"] == identities.first_precursor[analyte]
    return table[~identities.is_decoy[analyte] & is_light]


@cache
def study(name):
    return judged(simulated(**STUDIES[name]))


def within_chance_of(rate, is_false):
    return is_false.sum() <= stats.binom.ppf(0.99, len(is_false), rate)


def assert_calibrated(table, least_found):
    assert (table.run_q[table.present] <= 0.05).mean() > least_found
    for nominal in (0.01, 0.05):
        assert within_chance_of(nominal, ~table.present[table.run_q <= nominal])


@pytest.mark.parametrize("name", NAMES)
def test_the_error_in_each_run_is_the_nominal_one(name):
    assert_calibrated(study(name), 0.8)


@pytest.mark.parametrize(
    ("level", "group"),
    [
        ("study_q", ["analyte"]),
        ("peptide_q", ["analyte"]),
        ("protein_q", ["protein"]),
        ("run_peptide_q", ["analyte", "run"]),
        ("run_protein_q", ["protein", "run"]),
    ],
)
@pytest.mark.parametrize("name", NAMES)
def test_the_error_at_each_level_is_the_nominal_one(name, level, group):
    groups = study(name).groupby(group).agg(q=(level, "min"), present=("present", "any"))
    assert (groups.q[groups.present] <= 0.1).mean() > 0.7
    assert within_chance_of(0.05, ~groups.present[groups.q <= 0.05])


@pytest.mark.parametrize(
    ("targets", "seeds", "nominal"),
    [(40, 12, 0.1), pytest.param(300, 8, 0.01, marks=pytest.mark.slow)],
)
def test_small_studies_keep_the_rate_between_them(targets, seeds, nominal):
    design = {"targets": targets // 2, "entrapments": targets // 2, "decoys": targets}
    studies = (simulated(**design, runs=1, absent=0, seed=seed) for seed in range(seeds))
    table = pd.concat(map(judged, studies))
    accepted = table.present[table.run_q <= nominal]
    assert len(accepted) > 0.5 * table.present.sum() and within_chance_of(nominal, ~accepted)


POOLED = {
    "30 runs": (8, {"runs": 30, "targets": 600, "entrapments": 600, "decoys": 1200}),
    "3 runs": (12, {"targets": 600, "entrapments": 600, "decoys": 1200}),
    "few decoys": (24, {"targets": 400, "entrapments": 400, "decoys": 200}),
    "small assays": (60, {"runs": 6, "targets": 20, "entrapments": 20, "decoys": 40}),
}
LEVELS = {
    "run_q": ["analyte", "run"],
    "study_q": ["analyte"],
    "peptide_q": ["analyte"],
    "protein_q": ["protein"],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", POOLED)
def test_one_percent_is_one_percent_over_many_studies(name):
    """A study's count of decoys is itself a draw, so chance is told by the studies' scatter."""
    seeds, design = POOLED[name]
    tables = [
        judged(list(simulate(Design(**USUAL | design | {"seed": seed})))) for seed in range(seeds)
    ]
    for level, group in LEVELS.items():
        groups = [t.groupby(group).agg(q=(level, "min"), real=("present", "any")) for t in tables]
        accepted = [own.real[own.q <= 0.01] for own in groups]
        excess = np.array([(~own).sum() - 0.01 * len(own) for own in accepted])
        assert excess.mean() <= 2 * stats.sem(excess), level
        if level != "protein_q" or design["decoys"] > 1000:
            assert sum(map(sum, accepted)) > 0.6 * sum(own.real.sum() for own in groups), level


def test_a_peptide_that_is_sure_in_other_runs_is_not_detected_where_it_is_noise():
    absent_here = study("30 runs").query("not present and study_q <= 0.01")
    assert len(absent_here) > 1000 and absent_here.detected.mean() < 0.02


def without(traces, transitions):
    kept = np.delete(np.arange(len(traces.ions)), transitions)
    arrays = {name: getattr(traces, name)[:, :, kept] for name in ("intensities", "measured")}
    return replace(
        traces,
        **arrays,
        mass_errors_ppm=traces.mass_errors_ppm[:, :, kept],
        ions=tuple(traces.ions[j] for j in kept),
        product_mz=traces.product_mz[:, kept],
        library=traces.library[kept],
        quantitative=traces.quantitative[kept],
    )


def unticked(traces):
    return replace(traces, quantitative=np.arange(len(traces.ions)) != 2)


def set_on_the_tallest(traces):
    apex_min = traces.time_at(traces.intensities.sum(2).argmax(2))
    by_hand = np.ones(len(traces.runs), bool)
    return replace(traces, start_min=apex_min - 0.25, end_min=apex_min + 0.25, set_by_hand=by_hand)


# The edit, whether it is made to the decoys, and to every how manyth of them
EDITS = {
    "a fragment deleted": (lambda traces: without(traces, [2]), False, 2),
    "half of the fragments deleted": (lambda traces: without(traces, [0, 2, 4]), False, 2),
    "decoys with fewer fragments": (lambda traces: without(traces, [1, 3]), True, 1),
    "decoys without MS1": (lambda traces: without(traces, [6, 7, 8]), True, 1),
    "some targets without a library": (lambda t: replace(t, library=t.library * np.nan), False, 6),
    "decoys without a library": (lambda t: replace(t, library=t.library * np.nan), True, 1),
    "decoys without times": (lambda traces: replace(traces, predicted_min=np.nan), True, 2),
    "peaks set by hand": (set_on_the_tallest, False, 1),
}


def edited(analytes, edit, of_decoys, every):
    return [
        edit(one.traces) if one.is_decoy == of_decoys and number % every == 0 else one.traces
        for number, one in enumerate(analytes)
    ]


ALWAYS = ("half of the fragments deleted",)


@pytest.mark.parametrize(
    "name",
    [name if name in ALWAYS else pytest.param(name, marks=pytest.mark.slow) for name in EDITS],
)
def test_an_edit_to_one_kind_leaves_the_error_nominal(name):
    analytes = simulated(**HALF_PRESENT)
    least = 0.5 if name == "peaks set by hand" else 0.75  # the tallest is often another peak
    assert_calibrated(judged(analytes, edited(analytes, *EDITS[name])), least)


def without_the_worst_looking(traces):
    (start, end), point = traces.input_indices[:, 0].T[..., None], np.arange(traces.points[0])
    shown = traces.intensities[:, 0] * ((start <= point) & (point <= end))[:, None]
    likeness = [
        np.corrcoef(own.ravel(), (shown.sum(1) - own).ravel())[0, 1] for own in shown.swapaxes(0, 1)
    ]
    return without(traces, np.argsort(likeness)[:3])


@pytest.mark.slow
def test_deleting_what_looks_worst_leaves_the_error_nominal():
    studies = (simulated(**STUDIES["half present"], seed=seed) for seed in range(4))
    tables = [judged(one, edited(one, without_the_worst_looking, False, 1)) for one in studies]
    assert_calibrated(pd.concat(tables), 0.7)


@pytest.mark.slow
def test_unticking_a_fragment_barely_changes_a_q_value():
    analytes = simulated(**HALF_PRESENT)
    before, after = judged(analytes), judged(analytes, edited(analytes, unticked, False, 2))
    assert_calibrated(after, 0.8)
    assert (before.detected == after.detected).mean() > 0.97


@pytest.mark.slow
def test_analysing_the_applied_results_again_leaves_the_error_nominal():
    analytes = simulated(**HALF_PRESENT)
    first = curate([one.traces for one in analytes], run_count=3)
    applied = [
        replace(
            one.traces,
            quantitative=own.transitions["quantitative"],
            **{name: own.peaks[name][:, None] for name in ("start_min", "end_min")},
        )
        for n, one in enumerate(analytes)
        if (own := Findings(first.peaks, first.transitions, {}).of_analyte(n))
    ]
    assert_calibrated(judged(analytes, applied), 0.8)
