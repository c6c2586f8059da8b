"""The XML of a document, one peptide at a time."""

from collections.abc import Container, Iterable, Iterator
from xml.etree.ElementTree import Element, SubElement
from xml.parsers import expat

from skyline_tool.formats.limits import MAX_ROW_BYTES, MAX_XML_DEPTH, UnusableError

SAVE_ADVICE = "Open it in Skyline and save it again"
_NOT_A_DOCUMENT = "is not a Skyline document", "Give a .sky file, a .sky.zip file or a report"
_GROUPS = "protein", "peptide_list", "protein_group"


def stream_elements(
    chunks: Iterable[bytes], ignored: Container[str]
) -> Iterator[tuple[Element, int]]:
    """The bare root, the settings, then each bare protein or list and its peptides or molecules.

    Each comes with the line on which it starts. Elements in `ignored` are left out with all that
    they hold; `ignored` may change on the way.
    """
    parser = expat.ParserCreate()
    builder = _Builder(parser, ignored)
    fed = 0
    try:
        for chunk in chunks:
            parser.Parse(chunk)
            fed += len(chunk)
            if fed - builder.last_tag_at > MAX_ROW_BYTES:
                raise builder.refusal(f"has a tag or text of over {MAX_ROW_BYTES >> 20} MB")
            yield from builder.take()
        parser.Parse(b"", True)
    except (expat.ExpatError, LookupError, ValueError) as error:
        cause = expat.ErrorString(error.code) if isinstance(error, expat.ExpatError) else error
        raise builder.refusal(f"is damaged or cut short ({cause})") from None
    yield from builder.take()


class _Builder:
    def __init__(self, parser: expat.XMLParserType, ignored: Container[str]):
        self._parser, self._ignored = parser, ignored
        self._open: list[Element] = []
        self._finished: list[tuple[Element, int]] = []
        self._hidden = self._line = 0  # the depth inside an ignored element
        self.last_tag_at = 0
        parser.buffer_text, parser.buffer_size = True, 1 << 20
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.StartDoctypeDeclHandler = self._doctype

    def take(self) -> list[tuple[Element, int]]:
        finished, self._finished = self._finished, []
        return finished

    def refusal(self, cause: str) -> UnusableError:
        remedy = "Copy it again, or save it again from Skyline"
        return UnusableError(cause, remedy, f"line {self._parser.CurrentLineNumber}")

    def _doctype(self, *_: object) -> None:
        raise UnusableError(*_NOT_A_DOCUMENT)  # Skyline writes none, and entities can explode

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self.last_tag_at, depth = self._parser.CurrentByteIndex, len(self._open)
        if depth + self._hidden >= MAX_XML_DEPTH:
            raise self.refusal(f"has elements nested more than {MAX_XML_DEPTH} deep")
        if self._hidden or tag in self._ignored:
            self._hidden += 1
        elif self._stands_alone(depth):
            if depth == 0 and tag != "srm_settings":
                raise UnusableError(*_NOT_A_DOCUMENT)
            self._open.append(Element(tag, attributes))
            self._line = self._parser.CurrentLineNumber
            if depth == 0 or (depth == 1 and tag in _GROUPS):
                self._finished.append((self._open[-1], self._line))
        else:
            self._open.append(SubElement(self._open[-1], tag, attributes))

    def _end(self, tag: str) -> None:
        if self._hidden:
            self._hidden -= 1
            return
        element = self._open.pop()
        if tag not in _GROUPS and self._stands_alone(len(self._open)):
            self._finished.append((element, self._line))

    def _text(self, text: str) -> None:
        if not self._hidden and (self._open[-1].text or not text.isspace()):
            self._open[-1].text = (self._open[-1].text or "") + text

    def _stands_alone(self, depth: int) -> bool:
        """Such an element is not kept by its parent, so that memory does not grow."""
        return depth < 2 or (depth == 2 and self._open[1].tag in _GROUPS)
