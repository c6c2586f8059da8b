"""A study to review, and ways to act on it as the page would."""

import shutil

import pytest
from studies import Results, cut_short, run, save

from skyline_tool.commands.steps.updating import up_to_date
from skyline_tool.progress import Progress
from skyline_tool.web.review.actions import Action
from skyline_tool.web.review.session import Place, Session

TABLE = cut_short(
    targets=5, runs=4, heavy=True, interfered=0.5, wrong_picks=0.4, absent=0, points=90
)


@pytest.fixture(scope="session")
def analysed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("analysed")
    return run(save(TABLE, folder / "study.csv"), folder, document=folder / "study.sky").folder


@pytest.fixture
def analyst(analysed, tmp_path):
    return Analyst(shutil.copytree(analysed, tmp_path / "Zoë & Müller"))


class Analyst(Results):
    def __init__(self, folder):
        super().__init__(folder)
        self.session = Session(folder)

    def look(self, name, **place):
        return self.session.show(Place(words=name, **place))

    def do(self, name, kind, **details):
        place = Place(analyte=self.look(name)["analyte"])
        return self.session.act(place, Action(kind=kind, **details))

    def undo(self):
        return self.session.undo(Place())

    def update(self):
        with up_to_date(self.folder, Progress(False)) as record:
            return record

    def rows(self, name, run=None):
        """Of peaks.csv, light before heavy."""
        rows = self.peaks[self.peaks.PeptideModifiedSequence == name]
        return rows if run is None else rows[rows.ReplicateName == f"run{run + 1:02}"]

    def moved(self):
        """A target and a run in which the analysis took another peak than the input's."""
        peaks = self.peaks.query("Usable and not IsDecoy and PeakStatus == 'found'")
        row = peaks[abs(peaks.RetentionTime - peaks.InputMaxEndTime) > 0.4].iloc[0]
        return row.PeptideModifiedSequence, int(row.ReplicateName[3:]) - 1
