"""Problems that the user can mend."""

from pathlib import Path


class InputError(Exception):
    """Names the file, the place in it, the cause and the remedy."""

    def __init__(self, file: Path | str, cause: str, remedy: str, place: str = ""):
        super().__init__(file, cause, remedy, place)
        self.file, self.cause, self.remedy, self.place = file, cause, remedy, place

    def __str__(self) -> str:
        where = f"{self.file}, {self.place}" if self.place else self.file
        return f"{where}: {self.cause}. {self.remedy}."


class MishapError(InputError):
    """The inputs are not at fault, so the work that is finished is still good."""


class WorkersLostError(MishapError):
    """Workers or their scheduler were stopped from outside."""


class OutputError(MishapError):
    """The result folder does not take the results."""
