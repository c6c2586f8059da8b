"""Scoring Skyline's mProphet feature export."""

import numpy as np
import pandas as pd
import pytest
from studies import save, score

from skyline_tool import InputError


def export(peptides=600):
    """Two candidates each. Odd peptides are decoys; in the others the later candidate is true."""
    rng, number = np.random.default_rng(0), np.arange(peptides).repeat(2)
    sequences = np.array(
        ["".join(rng.choice(list("ADEFGLSTV"), 12)) + "K" for _ in range(peptides)]
    )
    late = np.arange(len(number)) % 2
    is_true = late * (number % 2 == 0)
    return pd.DataFrame(
        {
            "transition_group_id": [f"{s}_2_run0" for s in sequences[number]],
            "run_id": 0,
            "FileName": "a.raw",
            "RT": 10.5 + 2 * late,
            "MinStartTime": 10.25 + 2 * late,
            "MaxEndTime": 10.75 + 2 * late,
            "PeptideModifiedSequence": sequences[number],
            "ProteinName": "P",
            "PrecursorIsDecoy": number % 2,
            "main_var_Intensity": rng.normal(size=len(number)).round(4) + 5 * is_true,
            "var_Other": rng.normal(size=len(number)).round(4) - 5 * is_true,
        }
    )


def test_the_true_candidates_become_boundaries_with_q_values(tmp_path):
    results = score(export(), tmp_path)
    targets = results.peaks.query("not IsDecoy")
    assert len(targets) == 300 and (targets.RetentionTime == 12.5).all()
    assert (targets.QValue <= 0.01).all() and results.says("nor undo")
    rows = results.table("skyline/boundaries.tsv").query("PrecursorIsDecoy == 0")
    assert (rows.MinStartTime == 12.25).all() and (rows.DetectionQValue <= 0.01).all()


def test_row_order_and_locale_do_not_matter(tmp_path):
    other = save(
        export().sample(frac=1, random_state=0), tmp_path / "study.csv", sep=";", decimal=","
    )
    one, two = score(export(), tmp_path / "a"), score(other, tmp_path / "b")
    pd.testing.assert_frame_equal(one.peaks, two.peaks)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t[t.PrecursorIsDecoy == 0], "Targets only"),
        (lambda t: t.drop(columns=["RT", "FileName"]), "missing: FileName, RT"),
        (lambda t: t.assign(var_Other="high"), "row 2, column var_Other"),
    ],
)
def test_a_bad_export_is_refused(spoil, message, tmp_path):
    with pytest.raises(InputError, match=message):
        score(spoil(export(40)), tmp_path)


def test_skylines_own_export_reads_alike_in_both_locales(data, tmp_path):
    one, two = (
        score(data / f"documents/mprophet/MProphetExpected{locale}.csv", tmp_path / f"in{locale}")
        for locale in ("", "_Intl")
    )
    pd.testing.assert_frame_equal(*(r.peaks.drop(columns="Report") for r in (one, two)))
    assert one.peaks.query("not IsDecoy").QValue.median() < 0.1
