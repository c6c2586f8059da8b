"""The XML of a document, one peptide at a time."""

from collections.abc import Container, Iterable, Iterator
from xml.etree.ElementTree import Element, SubElement

from skyline_tool.formats.limits import UnusableError, XmlStream

SAVE_ADVICE = "Open it in Skyline and save it again"
_GROUPS = "protein", "peptide_list", "protein_group"


def stream_elements(
    chunks: Iterable[bytes], ignored: Container[str]
) -> Iterator[tuple[Element, int]]:
    """The bare root, the settings, then each bare protein or list and its peptides or molecules.

    Each comes with the line on which it starts. Elements in `ignored` are left out with all that
    they hold; `ignored` may change on the way.
    """
    return _Builder(ignored).read(chunks)


class _Builder(XmlStream[tuple[Element, int]]):
    remedy = "Copy it again, or save it again from Skyline"
    foreign = "is not a Skyline document", "Give a .sky file, a .sky.zip file or a report"

    def __init__(self, ignored: Container[str]):
        super().__init__()
        self._ignored = ignored
        self._open: list[Element] = []
        self._hidden = self._line = 0  # the depth inside an ignored element

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        depth = self.depth
        if self._hidden or tag in self._ignored:
            self._hidden += 1
        elif self._stands_alone(depth):
            if depth == 0 and tag != "srm_settings":
                raise UnusableError(*self.foreign)
            self._open.append(Element(tag, attributes))
            self._line = self.parser.CurrentLineNumber
            if depth == 0 or (depth == 1 and tag in _GROUPS):
                self.finished.append((self._open[-1], self._line))
        else:
            self._open.append(SubElement(self._open[-1], tag, attributes))

    def end(self, tag: str) -> None:
        if self._hidden:
            self._hidden -= 1
            return
        element = self._open.pop()
        if tag not in _GROUPS and self._stands_alone(len(self._open)):
            self.finished.append((element, self._line))

    def text(self, text: str) -> None:
        if not self._hidden and (self._open[-1].text or not text.isspace()):
            self._open[-1].text = (self._open[-1].text or "") + text

    def _stands_alone(self, depth: int) -> bool:
        """Such an element is not kept by its parent, so that memory does not grow."""
        return depth < 2 or (depth == 2 and self._open[1].tag in _GROUPS)
