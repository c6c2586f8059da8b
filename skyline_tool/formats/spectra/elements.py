"""The XML of an mzML or mzXML file, one spectrum at a time."""

from collections.abc import Iterable, Iterator
from typing import Any

from lxml import etree

from skyline_tool.formats import limits
from skyline_tool.formats.limits import UnusableError, XmlStream

CONVERT = (
    'Convert the vendor file again with: msconvert RUN --mzML --zlib --filter "peakPicking vendor"'
)
_SPECTRUM_TAGS = {"mzML": "spectrum", "indexedmzML": "spectrum", "mzXML": "scan", "msRun": "scan"}
_GROUP = "referenceableParamGroup"
_NODE_BYTES = 200  # of memory, for an element or an attribute
_Attributes = dict[str, str]


def spectrum_elements(chunks: Iterable[bytes]) -> Iterator[Any]:
    """lxml elements that stand alone: without namespaces or nested scans, and with their groups'
    parameters and the file's default for `centroided` filled in.
    """
    return _Builder().read(chunks)


class _Builder(XmlStream[Any]):
    remedy = CONVERT
    foreign = "is not mzML or mzXML", CONVERT

    def __init__(self) -> None:
        super().__init__()
        self._spectrum_tag = ""
        self._open: list[Any] = []
        self._text: list[str] = []
        self._groups: dict[str, Any] = {}
        self._defaults: _Attributes = {}
        self._held_bytes = self._group_bytes = 0

    def refusal(self, cause: str) -> UnusableError:
        return super().refusal(cause) if self._spectrum_tag else UnusableError(*self.foreign)

    def start(self, tag: str, attributes: _Attributes) -> None:
        tag = tag.rpartition(":")[2]
        self._text.clear()
        if not self.depth:
            if tag not in _SPECTRUM_TAGS:
                raise UnusableError(f"is XML about <{tag}>, and not mzML or mzXML", CONVERT)
            self._spectrum_tag = _SPECTRUM_TAGS[tag]
        elif tag in (self._spectrum_tag, _GROUP):
            self._open.append(etree.Element(tag, self._held(self._defaults | attributes)))
        elif self._open:
            parent = self._open[-1]
            if tag == f"{_GROUP}Ref":
                for term in list(self._groups[attributes["ref"]]):
                    etree.SubElement(parent, term.tag, self._held(term.attrib))
                self._open.append(etree.Element(tag))  # which its parent does not keep
            else:
                self._open.append(etree.SubElement(parent, tag, self._held(attributes)))
        elif tag == "dataProcessing" and "centroided" in attributes:
            self._defaults = {"centroided": attributes["centroided"]}

    def text(self, text: str) -> None:
        if self._open and not text.isspace():
            self._hold(len(text))
            self._text.append(text)

    def end(self, tag: str) -> None:
        if not self._open:
            return
        element = self._open.pop()
        if self._text:
            element.text = "".join(self._text)
            self._text.clear()
        if element.tag == _GROUP:
            self._groups[element.attrib["id"]], self._group_bytes = element, self._held_bytes
        elif element.tag == self._spectrum_tag:
            self.finished.append(element)
            self._held_bytes = self._group_bytes

    def _held(self, attributes: _Attributes) -> _Attributes:
        """Those without a namespace, counted towards the size of the spectrum."""
        kept = {name: value for name, value in attributes.items() if ":" not in name}
        self._hold(_NODE_BYTES * (1 + len(kept)) + len("".join((*kept, *kept.values()))))
        return kept

    def _hold(self, size_bytes: int) -> None:
        self._held_bytes += size_bytes
        if self._held_bytes > limits.MAX_ROW_BYTES:
            raise self.refusal(f"has a spectrum of over {limits.MAX_ROW_BYTES >> 20} MB")
