"""What the analyst decides: in the page's figures, the tables, a new analysis and the document."""

import io
import json
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from imported import assert_imported, located
from reviews import TABLE, Analyst
from studies import FLAWLESS, analyse, contents, curate, report, run, save, simulated

import skyline_tool
from skyline_tool import InputError, apply
from skyline_tool.commands.review import update_results
from skyline_tool.exports import folder as result_folders
from skyline_tool.store import study
from skyline_tool.web.review.session import Place, Session

BOUNDS = ["MinStartTime", "MaxEndTime"]
GIVEN = ["InputMinStartTime", "InputMaxEndTime"]
NAME = TABLE.PeptideModifiedSequence[0]


def files_of(results):
    return {
        path.relative_to(results.folder).as_posix(): content
        for path, content in contents(results.folder).items()
        if content and path.suffix in (".csv", ".tsv", ".parquet")
    }


def area_by_hand(name, run, label, start_min, end_min, ions):
    """Skyline's trapezoid above the lower boundary, from the report's own text."""
    rows = TABLE.query("PeptideModifiedSequence == @name and IsotopeLabelType == @label")
    rows = rows[(rows.ReplicateName == f"run{run + 1:02}") & rows.FragmentIon.isin(ions)]
    total = 0
    for row in rows.itertuples():
        times, heights = (
            np.array(text.split(","), float)
            for text in (row.InterpolatedTimes, row.InterpolatedIntensities)
        )
        first, last = (abs(times - time).argmin() for time in (start_min, end_min))
        above = (heights - min(heights[first], heights[last])).clip(0)[first : last + 1]
        total += (above.sum() - (above[0] + above[-1]) / 2) * 60 * np.diff(times).mean()
    return total


def ions_in_use(view):
    return [one["name"] for one in view["transitions"] if one["quantitative"] and one["counts"]]


def test_a_rejected_peak_goes_back_to_the_input_s_and_no_other_peak_changes(analyst):
    (name, run_), before = analyst.moved(), analyst.peaks
    view = analyst.do(name, "reject", run=run_)["precursor"]
    assert view["runs"]["decision"] == ["rejected" * (n == run_) for n in range(4)]
    record, rows = analyst.update(), analyst.rows(name, run_)
    assert rows[BOUNDS].to_numpy() == pytest.approx(rows[GIVEN].to_numpy())
    assert set(zip(rows.Decision, rows.PeakStatus, strict=True)) == {("rejected", "set in review")}
    light = area_by_hand(name, run_, "light", *rows[GIVEN].iloc[0], ions_in_use(view))
    assert rows.Area.iloc[0] == pytest.approx(light, rel=0.01)
    kept = [*BOUNDS, "Area", "SuitabilityScore", "Usable"]
    pd.testing.assert_frame_equal(*(t.drop(rows.index)[kept] for t in (before, analyst.peaks)))
    assert record["review"]["peaks_decided"] == 2


def test_the_page_shows_at_once_what_the_tables_then_have(analyst):
    (start, end), ions = (
        (view := analyst.look(NAME)["precursor"])["runs"]["bounds"][1],
        ions_in_use(view),
    )
    analyst.do(NAME, "draw", run=1, bounds_min=(end - 0.07, start + 0.07))
    number = [one["name"] for one in view["transitions"]].index(ions[0])
    view = analyst.do(NAME, "tick", transition=number)["precursor"]
    light = area_by_hand(NAME, 1, "light", start + 0.07, end - 0.07, ions[1:])
    assert view["peaks"][1][0]["area"] == pytest.approx(light, rel=0.01)

    analyst.update()
    shown, rows = (
        pd.DataFrame([run[label] for label in (0, 1) for run in view["peaks"]]),
        analyst.rows(NAME),
    )
    assert shown.area.tolist() == rows.Area.tolist()
    assert shown.quantity.tolist() == rows.Quantity.tolist()
    assert shown.verdict.tolist() == rows.UsableReason.tolist()
    ticked = analyst.transitions.query("Decision == 'corrected'")
    assert ticked.FragmentIon.tolist() == [ions[0]] * 2 and not ticked.Quantitative.any()
    assert set(ticked.Reason) == {"set in review"}


def test_a_peak_marked_as_not_usable_leaves_every_quantity(analyst):
    def cells():
        wide = analyst.table("tables/wide/precursor_quantity.csv")
        msstats = analyst.table("tables/msstats.csv")
        return (
            wide.run03.count(),
            msstats.Intensity.count(),
            analyst.table("tables/proteins.csv").Precursors.sum(),
        )

    before, view = cells(), analyst.do(NAME, "exclude", run=2)["precursor"]
    analyst.update()
    assert analyst.rows(NAME, 2).UsableReason.tolist() == ["marked not usable", "suitable"]
    assert np.subtract(before, cells()).tolist() == [1, len(ions_in_use(view)), 1]
    assert analyst.do(NAME, "exclude", run=2)["precursor"]["peaks"][2][0]["usable"]


def test_boundaries_for_all_runs_follow_each_run_s_own_peak(analyst):
    start, end = analyst.look(NAME)["precursor"]["runs"]["bounds"][0]
    view = analyst.do(NAME, "draw", bounds_min=(start - 0.1, end + 0.2), all_runs=True)["precursor"]
    design = {"targets": 5, "runs": 4, "heavy": True, "interfered": 0.5, "wrong_picks": 0.4}
    apex_min = simulated(**design, absent=0, points=90)[0].apex_min
    offsets_min = np.array(view["runs"]["bounds"]) - apex_min[:, None]
    assert (
        np.ptp(apex_min) > 0.2 and np.ptp(offsets_min, axis=0).max() < 2.5 * view["runs"]["step"][0]
    )
    assert view["runs"]["decision"] == ["corrected"] * 4


def test_accepting_changes_no_number_and_leaves_other_decisions(analyst):
    before, (name, run_) = analyst.peaks, analyst.moved()
    analyst.do(name, "accept", all_runs=True)
    analyst.update()
    pd.testing.assert_frame_equal(*(t.drop(columns="Decision") for t in (before, analyst.peaks)))
    assert set(analyst.rows(name).Decision) == {"accepted"}
    analyst.do(name, "clear", all_runs=True)
    analyst.do(name, "reject", run=run_)
    decisions = analyst.do(name, "accept", all_runs=True)["precursor"]["runs"]["decision"]
    assert decisions == ["rejected" if n == run_ else "accepted" for n in range(4)]


def test_the_last_transition_cannot_be_unticked(analyst):
    view = analyst.look(NAME)["precursor"]
    used = [n for n, one in enumerate(view["transitions"]) if one["name"] in ions_in_use(view)]
    replies = [analyst.do(NAME, "tick", transition=number) for number in used]
    assert "One transition must stay" in replies[-1]["notice"]
    assert len(ions_in_use(replies[-1]["precursor"])) == 1
    assert "no such" in analyst.do(NAME, "tick", transition=99)["notice"]


def test_undo_works_after_a_restart_and_shows_the_precursor(analyst):
    name, run_ = analyst.moved()
    before = analyst.look(name)["precursor"]
    analyst.do(name, "reject", all_runs=True)
    again = Analyst(analyst.folder)
    assert again.look(name)["precursor"]["runs"]["decision"][run_] == "rejected"
    assert again.undo()["precursor"] == before == analyst.look(name)["precursor"]
    assert again.undo()["notice"] == "There is nothing to undo."


def test_the_list_has_every_target_by_doubt_and_can_hide_the_decided(analyst, monkeypatch):
    monkeypatch.setattr("skyline_tool.web.review.listing._PAGE_ROWS", 2)
    page = (analyst.folder / "report.html").read_text("utf-8").partition('id="data">')[2]
    listed = json.loads(page.partition("</script>")[0])[1]["listing"]["rows"]
    names, reply = [], analyst.look("")
    while names.append(reply["precursor"]["name"]) or reply["list"]["next"] is not None:
        reply = analyst.session.show(Place(analyte=reply["list"]["next"]))
    assert names == [row[0] for row in sorted(listed, key=lambda row: -row[3])] and len(names) == 5
    assert (reply["list"]["start"], len(reply["list"]["rows"])) == (4, 1)
    analyst.do(names[0], "accept", all_runs=True)
    reply = analyst.look("", undecided=True)
    assert (reply["precursor"]["name"], reply["list"]["found"]) == (names[1], 4)
    assert analyst.look("no such words")["list"]["found"] == 0


@pytest.mark.parametrize("command", ["run", "curate"])
def test_an_update_gives_the_files_of_a_new_analysis(command, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "MIN_PART_TRACES", 100)
    own = Analyst(analyse(command, TABLE, tmp_path).folder)
    assert len(list(own.folder.glob("review/part*"))) > 1
    for name in TABLE.PeptideModifiedSequence.unique()[::2]:
        own.do(name, "reject", all_runs=True)
        own.do(name, "use", run=1)
    updated, files = own.update(), files_of(own)
    anew = analyse(command, tmp_path / "study.csv", tmp_path).record
    assert files_of(own) == files and updated.pop("outputs_carried_over") and updated == anew


def test_decisions_find_their_place_in_a_changed_study(analyst, tmp_path):
    names = TABLE.PeptideModifiedSequence.unique()
    for name in names[:2]:
        analyst.do(name, "reject", all_runs=True)
    analyst.update()
    decided = analyst.rows(names[1]).query("ReplicateName != 'run01'")
    later = TABLE[(TABLE.PeptideModifiedSequence != names[0]) & (TABLE.ReplicateName != "run01")]
    later = later.assign(MinStartTime=later.MinStartTime - 0.3)
    record = skyline_tool.run(save(later, tmp_path / "later.csv"), analyst.folder)
    assert analyst.rows(names[1])[BOUNDS].to_numpy() == pytest.approx(decided[BOUNDS].to_numpy())
    assert set(analyst.rows(names[1]).Decision) == {"rejected"}
    assert record["skipped"]["decisions: their precursor is not in the study"] == 1
    assert (
        record["skipped"]["decisions: their run, label, transition or time has no chromatogram"]
        == 1
    )
    assert any(f"Missing: {names[0]}" in text for text in record["warnings"])
    with pytest.raises(InputError, match="has been analysed anew"):
        analyst.look(names[1])


def test_a_peak_set_by_hand_in_skyline_outranks_the_review(analyst, tmp_path):
    start, end = analyst.look(NAME)["precursor"]["runs"]["bounds"][0]
    analyst.do(NAME, "draw", bounds_min=(start - 0.2, end + 0.2))
    by_hand = (TABLE.PeptideModifiedSequence == NAME) & (TABLE.ReplicateName == "run01")
    later = save(TABLE.assign(UserSetTotal=np.where(by_hand, "TRUE", "FALSE")), tmp_path / "b.csv")
    record = skyline_tool.run(later, analyst.folder)
    rows = analyst.rows(NAME, 0)
    assert set(rows.PeakStatus) == {"set by hand"} and rows.Decision.isna().all()
    assert any("1 as the peak was set by hand" in text for text in record["warnings"])
    reply = Analyst(analyst.folder).do(NAME, "draw", bounds_min=(start, end))
    assert "only Skyline can move it" in reply["notice"]


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    table = report(
        targets=130, decoys=130, runs=2, **FLAWLESS | {"absent": 0.1, "wrong_picks": 0.2}
    )
    return run(table, tmp_path_factory.mktemp("scored"))


def test_no_decision_improves_a_q_value_or_touches_another_s(scored, tmp_path):
    own = Analyst(shutil.copytree(scored.folder, tmp_path / "out"))
    before, (name, run_), found = own.peaks, own.moved(), own.record["scoring"]
    missed = before.query("not IsDecoy and not Detected and Quantity > 0").iloc[0]
    good = before.query("Detected and Suitable and not IsDecoy and ReplicateName == 'run01'").iloc[
        -1
    ]
    own.do(name, "reject", run=run_)
    own.do(
        good.PeptideModifiedSequence, "draw", bounds_min=(good.MinStartTime - 0.1, good.MaxEndTime)
    )
    own.do(missed.PeptideModifiedSequence, "use", run=int(missed.ReplicateName[3:]) - 1)
    record, after, left = own.update(), own.peaks, own.rows(name, run_)

    scores = [column for column in before if "QValue" in column] + ["Score", "PEP", "Detected"]
    pd.testing.assert_frame_equal(*(table.drop(left.index)[scores] for table in (before, after)))
    assert left[["QValue", "SuitabilityQValue", "Score"]].isna().all(axis=None)
    assert left.UsableReason.tolist() == ["moved in review, so not scored"]
    assert not left[["Usable", "Detected", "Suitable"]].any(axis=None)
    assert after.UsableReason[missed.name] == "marked usable" and not after.Detected[missed.name]
    assert record["scoring"]["target_peaks_at_fdr"] == found["target_peaks_at_fdr"] - 1
    assert any("have no q-value, and are not used: 1" in text for text in record["warnings"])
    assert (own.folder / "model.json").read_bytes() == (scored.folder / "model.json").read_bytes()

    files = files_of(own)
    skyline_tool.run(scored.folder.with_name("study.csv"), own.folder)
    assert files_of(own) == files


def test_a_drawn_peak_gains_no_q_value_by_coming_back_through_the_document(scored, tmp_path):
    own = Analyst(shutil.copytree(scored.folder, tmp_path / "out"))
    good = own.peaks.query("Detected and not IsDecoy and ReplicateName == 'run01'").iloc[0]
    name, bounds_min = good.PeptideModifiedSequence, good[BOUNDS].tolist()
    # As if an earlier analysis had missed this peak, and the analyst had drawn it
    own.do(name, "draw", bounds_min=bounds_min)
    path = own.folder / "decisions.jsonl"
    path.write_text(path.read_text().replace('"decision"', '"is_other_peak": true, "decision"'))
    table = pd.read_csv(scored.folder.with_name("study.csv"), keep_default_na=False)
    is_own = (table.PeptideModifiedSequence == name) & (table.ReplicateName == "run01")
    table.loc[is_own, BOUNDS] = bounds_min
    skyline_tool.run(save(table, tmp_path / "applied.csv"), own.folder)
    assert own.rows(name, 0).UsableReason.tolist() == ["moved in review, so not scored"]

    own = Analyst(own.folder)
    peak = own.do(name, "use")["precursor"]["peaks"][0][0]
    assert (peak["q"], peak["verdict"]) == (None, "marked usable")
    assert own.do(name, "clear")["precursor"]["peaks"][0][0]["q"] <= 0.01
    own.do(name, "draw", bounds_min=(bounds_min[1] + 0.2, bounds_min[1] + 0.6))
    assert '"is_other_peak": true' in path.read_text().splitlines()[-1]


def test_apply_sends_the_decisions_and_then_their_undoing(analyst, open_window):
    window, (name, run_) = open_window(TABLE), analyst.moved()
    given = dict(window.skyline.document.peaks), dict(window.skyline.document.quantitative)
    apply(analyst.folder)
    proposed = dict(window.skyline.document.peaks), dict(window.skyline.document.quantitative)
    analyst.do(name, "reject", run=run_)
    analyst.do(name, "tick", transition=0)

    apply(analyst.folder)  # which has to update the tables itself
    document = window.skyline.document
    assert_imported(TABLE, analyst, document)
    rejected = located(TABLE, analyst).query("Decision == 'rejected'").PrecursorResultLocator
    assert [document.peaks[one] for one in rejected] == [given[0][one] for one in rejected] != []
    assert {document.annotations[one, "SkyDIA_Decision"] for one in rejected} == {"rejected"}
    assert sum(flag != proposed[1][key] for key, flag in document.quantitative.items()) == 2

    analyst.undo(), analyst.undo()
    apply(analyst.folder)
    assert (window.skyline.document.peaks, window.skyline.document.quantitative) == proposed


def test_a_step_that_was_not_asked_for_still_sends_what_the_analyst_changed(open_window, tmp_path):
    own, window = Analyst(curate(TABLE, tmp_path, steps=["suitability"]).folder), open_window(TABLE)
    given = dict(window.skyline.document.peaks)
    start, end = own.look(NAME)["precursor"]["runs"]["bounds"][0]
    own.do(NAME, "draw", bounds_min=(start, end + 0.3))
    own.do(NAME, "tick", transition=4)
    apply(own.folder)
    document = window.skyline.document
    assert_imported(TABLE, own, document)
    assert sum(peak != given[key] for key, peak in document.peaks.items()) == 2
    assert sum(not flag for flag in document.quantitative.values()) == 2
    own.do(NAME, "clear", all_runs=True)
    apply(own.folder)
    assert window.skyline.document.peaks == given and all(
        window.skyline.document.quantitative.values()
    )


def test_rejecting_leaves_labels_their_own_boundaries_and_a_missing_peak_missing(
    open_window, tmp_path
):
    own_rows = TABLE.PeptideModifiedSequence == NAME
    table = TABLE.assign(
        MaxEndTime=TABLE.MaxEndTime + 0.1 * (TABLE.IsotopeLabelType == "heavy") * own_rows
    )
    table.loc[own_rows & (TABLE.ReplicateName == "run02"), BOUNDS] = np.nan
    own, window = Analyst(curate(table, tmp_path).folder), open_window(table)
    given = {key: peak for key, peak in window.skyline.document.peaks.items() if NAME in key}
    own.do(NAME, "reject", all_runs=True)
    apply(own.folder)
    assert given.items() <= window.skyline.document.peaks.items() and None in given.values()
    assert own.rows(NAME, 1).UsableReason.tolist() == ["no peak"] * 2


def test_an_update_that_is_cut_short_leaves_the_results_and_the_chromatograms(analyst, monkeypatch):
    analyst.do(NAME, "reject", all_runs=True)
    before, moves = contents(analyst.folder), []

    def move(source, target, real=result_folders._move):
        moves.append(source)
        if len(moves) == len(list(analyst.folder.glob("*/*.*"))) // 2 + 30:
            raise KeyboardInterrupt
        real(source, target)

    monkeypatch.setattr(result_folders, "_move", move)
    with pytest.raises(KeyboardInterrupt):
        analyst.update()
    assert contents(analyst.folder) == before
    assert analyst.update()["review"]["peaks_decided"] == 8


@pytest.mark.parametrize("command", [apply, update_results])
def test_an_update_that_was_killed_is_mended(command, analyst, open_window, monkeypatch):
    def move(source, target, real=result_folders._move):
        if "tables" in target.parts:
            patch.setattr(result_folders.ResultFolder, "clean_up", lambda _: None)
            raise KeyboardInterrupt
        real(source, target)

    open_window(TABLE), analyst.do(NAME, "reject", all_runs=True)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(result_folders, "_move", move)
        analyst.update()
    assert not (analyst.folder / "run.json").exists()
    command(analyst.folder)
    assert set(analyst.rows(NAME).Decision) == {"rejected"}


def test_the_report_stops_asking_for_a_review_of_what_is_decided(tmp_path):
    own = Analyst(curate(report(absent=0.5, wrong_picks=1), tmp_path).folder)
    assert any("Review the doubtful" in text for text in own.record["warnings"])
    for name in own.peaks.PeptideModifiedSequence.unique():
        own.do(name, "accept", all_runs=True)
    assert not any("Review the doubtful" in text for text in own.update()["warnings"])


def test_an_update_waits_for_another_command(analyst, monkeypatch):
    monkeypatch.setattr("sys.stderr", said := io.StringIO())  # capsys can lose what a thread writes
    analyst.do(NAME, "reject", all_runs=True)
    with result_folders.result_folder(analyst.folder, []):
        (thread := threading.Thread(target=update_results, args=[analyst.folder])).start()
        while "Waiting for another" not in said.getvalue():
            assert thread.is_alive()
        assert analyst.peaks.Decision.isna().all()
    thread.join()
    assert set(analyst.rows(NAME).Decision) == {"rejected"}


@pytest.mark.parametrize("name", ["part0/chromatograms", "part0/findings", "runs", "study.json"])
def test_a_damaged_archive_stops_apply_and_does_not_send_the_undecided_results(analyst, name):
    analyst.do(NAME, "reject", all_runs=True)
    path = analyst.folder / "review" / name
    content = path.read_bytes()
    path.write_bytes(
        content[: len(content) // 2] + b"?" * 9 if "." in name else content[:-99] + b"?" * 99
    )
    with pytest.raises(InputError, match=r"is damaged.*keeps your decisions") as caught:
        apply(analyst.folder)
    assert caught.value.file == path


def test_the_study_that_release_0_4_0_stored_is_shown_and_takes_decisions(tmp_path):
    """That release wrote the folder, from a simulated report of two targets in three runs."""
    shutil.unpack_archive(Path(__file__).parents[1] / "support/results_0_4_0.zip", tmp_path)
    analyst, before = Analyst(tmp_path), pd.read_csv(tmp_path / "tables/peaks.csv")
    name = before.PeptideModifiedSequence[0]
    assert before.Usable.all()
    analyst.do(name, "exclude", run=1)
    analyst.update()
    kept = [*BOUNDS, "Area", "SuitabilityScore"]
    pd.testing.assert_frame_equal(analyst.peaks[kept], before[kept])
    assert analyst.peaks.Usable.tolist() == [True, False, True, True, True, True]
    assert analyst.peaks.Quantity.to_numpy() == pytest.approx(before.Quantity, rel=0.1)


def test_results_that_cannot_be_reviewed_say_why(analyst, tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        update_results(tmp_path / "absent")
    with pytest.raises(InputError, match="results of normalize have no chromatograms"):
        update_results(analyse("normalize", TABLE, tmp_path).folder)
    record = {key: value for key, value in analyst.record.items() if key != "review"}
    (analyst.folder / "run.json").write_text(json.dumps(record | {"skydia_version": "0.1.0"}))
    with pytest.raises(InputError, match=r"0\.1\.0, which kept no chromatograms"):
        update_results(analyst.folder)
    shutil.rmtree(analyst.folder / "review")
    with pytest.raises(InputError, match=r"study\.json: is missing"):
        Session(analyst.folder)


def test_a_disk_without_hard_links_gets_a_copy(tmp_path, monkeypatch):
    def refuse(*paths):
        raise OSError

    monkeypatch.setattr(os, "link", refuse)
    assert Analyst(curate(TABLE, tmp_path).folder).look(NAME)["precursor"]["name"] == NAME


def test_the_document_follows_the_tables_through_any_decisions(analyst, open_window):
    window, rng = open_window(TABLE), np.random.default_rng(3)
    names = TABLE.PeptideModifiedSequence.unique()[:2]
    for _ in range(3):
        for kind in rng.choice(["accept", "reject", "clear", "draw", "tick", "use", "undo"], 6):
            name, run_ = rng.choice(names), int(rng.integers(4))
            start = analyst.look(name)["precursor"]["runs"]["bounds"][run_][0] + rng.normal(0, 0.4)
            details = {"run": run_, "all_runs": bool(rng.integers(2)), "transition": run_}
            if kind == "undo":
                analyst.undo()
            else:
                analyst.do(name, kind, bounds_min=(start, start + 0.5), **details)
        apply(analyst.folder)
        assert_imported(TABLE, analyst, document := window.skyline.document)
        ions = ["PeptideModifiedSequence", "IsotopeLabelType", "FragmentIon"]
        flags = analyst.transitions.merge(TABLE[[*ions, "TransitionLocator"]], on=ions)
        assert (
            dict(zip(flags.TransitionLocator, flags.Quantitative, strict=True))
            == document.quantitative
        )
