"""The file of decisions, and how its names find a precursor."""

import pandas as pd
import pytest

from skyline_tool import InputError
from skyline_tool.formats.decisions import Journal, Precursor, Step, Undo
from skyline_tool.store.decided import TargetsByName

FORMAT_1 = """\
{"format_version": 1}
{"time": "2027-01-01T09:00:00+00:00", \
"precursor": {"name": "PEPC[+57]K", "charge": 2, "mz": 316.14}, \
"peaks": [{"replicate": "Zoë", "file": "a.raw", "decision": "corrected", \
"bounds_min": [10.5, 11.0], "usable": {"light": false}}], \
"transitions": [{"ion": "y3", "charge": 1, "decision": "rejected", "quantitative": true}]}
{"time": "2027-01-01T09:00:05+00:00", "precursor": {"name": "Lys", "adduct": "[M+H]"}}
{"time": "2027-01-01T09:00:09+00:00", "undo": true}
"""
STEP = Step(precursor=Precursor(name="NEW"))


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "decisions.jsonl").write_bytes(FORMAT_1.encode())
    return path


def names(journal):
    return [step.precursor.name for step in journal.steps]


def test_format_1_is_read(path):
    journal = Journal.read(path.parent)
    ((peak,), (ion,)), (undone,) = (
        (journal.steps[0].peaks, journal.steps[0].transitions),
        journal.undone,
    )
    assert (peak.replicate, peak.bounds_min, peak.usable) == ("Zoë", (10.5, 11.0), {"light": False})
    assert (ion.ion, ion.quantitative, undone.precursor.adduct) == ("y3", True, "[M+H]")


def test_a_crash_at_any_byte_loses_only_the_line_that_was_being_written(path):
    whole = FORMAT_1.encode()
    for size in range(0, len(whole), 7):
        path.write_bytes(whole[:size])
        Journal.read(path.parent).add(STEP)
        lines = whole[: size + 1].count(b"\n")
        expected = [[], [], ["PEPC[+57]K"], ["PEPC[+57]K", "Lys"], ["PEPC[+57]K"]][lines]
        assert names(Journal.read(path.parent)) == [*expected, "NEW"]


def test_a_file_that_notepad_has_saved_is_read_and_added_to(path):
    path.write_bytes(b"\xef\xbb\xbf" + FORMAT_1.replace("\n", "\r\n").strip().encode())
    Journal.read(path.parent).add(STEP)
    assert names(Journal.read(path.parent)) == ["PEPC[+57]K", "NEW"]


def test_two_windows_share_the_file(tmp_path):
    one, other = Journal.read(tmp_path), Journal.read(tmp_path)
    one.add(STEP)
    other.add(Step(precursor=Precursor(name="OTHER")))
    one.add(Undo(undo=True))
    other.refresh()
    assert names(one) == names(other) == ["NEW"] and one.sha256 == other.sha256


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "format 2.*Upgrade"),
        ('"format_version"', '"version"', "line 1: has no format_version"),
        ('"corrected"', '"fine"', "line 2: is not a decision.*peaks.0.decision"),
        ("[10.5, 11.0]", "[12, 11.0]", "line 2: .*ends before it starts"),
        ('"Lys",', '"Lys"', "line 3: is not a decision"),
    ],
)
def test_a_spoiled_file_is_refused_with_its_line(path, old, new, message):
    path.write_bytes(FORMAT_1.replace(old, new).encode())
    with pytest.raises(InputError, match=message):
        Journal.read(path.parent)


def test_a_precursor_is_found_in_another_notation_but_never_guessed():
    rows = [("PEPC[+57.021464]K", 316.1415), ("S[+80]SK", 201.07), ("AK[+42.0106]R", 208.6345)]
    table = pd.DataFrame(rows, columns=["PeptideModifiedSequence", "PrecursorMz"])
    same = {"label": 0, "IsDecoy": False, "PrecursorCharge": 2, "PrecursorAdduct": "", "Form": ""}
    targets = TargetsByName(table.assign(analyte=table.index, **same))

    def find(name, mz, charge=2):
        return targets.find(Precursor(name=name, charge=charge, mz=mz))

    assert find("PEPC[+57]K", 316.14) == find("PEPC(UniMod:4)K", None) == 0
    assert find("PEPC[+57]K", 316.14, charge=3) is None
    assert find("SS[+80]K", 201.07) is None  # the other site
    assert find("AK[+42.047]R", 208.6527) is None  # trimethyl, and not acetyl
