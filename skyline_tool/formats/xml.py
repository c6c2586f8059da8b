"""Large XML files, a few elements at a time, with lxml."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

from lxml import etree

from skyline_tool.formats.limits import UnusableError

Element = Any  # of lxml, which has no types


class Dialect(NamedTuple):
    """One kind of XML file."""

    name: str  # as in "is not a Skyline document"
    streamed: Mapping[str, Collection[str]]  # by the root's tag; in any namespace
    if_foreign: str  # the remedy
    if_damaged: str


def tag_of(element: Element) -> str:
    """Without its namespace."""
    return element.tag.rpartition("}")[2]


def stream(
    chunks: Iterable[bytes], dialect: Dialect, most_bytes: int
) -> Iterator[tuple[str, Element]]:
    """The "start" and "end" of the root and of the streamed tags. An element is emptied after its
    end, and no more than `most_bytes` may lie between two of these events."""
    tags = [f"{{*}}{tag}" for tag in chain(dialect.streamed, *dialect.streamed.values())]
    parser = etree.XMLPullParser(
        ("start", "end"),
        tag=tags,
        resolve_entities=False,
        no_network=True,
        huge_tree=True,
        remove_blank_text=True,
        remove_comments=True,
        remove_pis=True,
    )
    foreign = UnusableError(f"is not {dialect.name}", dialect.if_foreign)
    root, held_bytes = "", 0
    try:
        for chunk in chain(chunks, [None]):
            if not root and b"<!DOCTYPE" in (chunk or b""):  # whose entities can explode
                raise UnusableError(f"{foreign.cause}, since it has a DOCTYPE", foreign.remedy)
            parser.close() if chunk is None else parser.feed(chunk)
            held_bytes += len(chunk or b"")
            for event, element in parser.read_events():
                if (root := root or tag_of(element)) not in dialect.streamed:
                    raise foreign
                if tag_of(element) in (root, *dialect.streamed[root]):
                    yield event, element
                    if event == "end":
                        _discard(element)
                    held_bytes = 0
            if held_bytes > most_bytes:
                cause = f"has an element of over {most_bytes >> 20} MB"
                raise UnusableError(cause, dialect.if_damaged) if root else foreign
    except etree.XMLSyntaxError as error:
        if root or any(tag_of(one) in dialect.streamed for _, one in parser.read_events()):
            cause = f"is damaged or cut short ({error.msg.partition(', line')[0]})"
            raise UnusableError(cause, dialect.if_damaged, f"line {error.lineno}") from None
    if not root:
        raise foreign


def _discard(element: Element) -> None:
    """The parser may still point at this one, so it goes only with the next of its kind."""
    element.clear(keep_tail=True)
    if (before := element.getprevious()) is not None and before.tag == element.tag:
        element.getparent().remove(before)
