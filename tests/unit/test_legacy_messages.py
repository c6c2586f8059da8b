"""Replies on the legacy pipe are data, whatever they hold. check_mono.py has the real formatter."""

import struct
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from skyline_pipes import RECORDED, read_request, reply_of

from skyline_tool import InputError
from skyline_tool.skyline import nrbf, pipe

HEADER = reply_of("null")[:17]


def answer(message):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipe, "_exchange", lambda *_: message)
        return pipe.LegacyPipe("any").call("Method")


@given(st.lists(st.text(), max_size=3), st.integers(1, 300))
def test_text_travels_both_ways(texts, repeats):
    texts = [text * repeats for text in texts]
    assert read_request(nrbf.encode_call("Method", texts)) == ("Method", texts)
    assert [answer(reply_of("text", text)) for text in texts] == texts


def test_an_exception_gives_its_causes_without_the_wrapper():
    with pytest.raises(InputError, match=r"refused Method: outer: No such element\. Check"):
        answer(reply_of("rich exception", "No such element."))


@pytest.mark.parametrize("kind", RECORDED)
def test_a_reply_that_is_cut_short_is_refused(kind):
    for end in range(0, len(reply_of(kind)), 7):
        with pytest.raises(InputError, match="in a form that SkyDIA cannot read"):
            answer(reply_of(kind)[:end])


def test_no_changed_byte_is_a_fault_of_ours():
    outcomes = set()
    for at in range(len(whole := reply_of("rich exception"))):
        with suppress(InputError):
            outcomes.add(repr(answer(whole[:at] + bytes([whole[at] ^ 0x85]) + whole[at + 1 :])))
    assert outcomes <= {"None"}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (struct.pack("<BiiBi", 16, 1, 2**31 - 1, 14, 2**31 - 1), "too many values"),
        (struct.pack("<BiiB", 15, 1, 2**31 - 1, 6), "too many values"),
        (struct.pack("<Bi", 6, 1) + b"\xff\xff\xff\xff\x07", "cut short"),
        (b"".join(struct.pack("<Bii", 16, n, 1) for n in range(1, 5000)), "nested too deeply"),
        (struct.pack("<BiiBi", 16, 1, 1, 9, 77), "77"),
    ],
    ids=["nulls", "numbers", "text", "depth", "reference"],
)
def test_a_reply_cannot_take_more_than_it_brings(body, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            nrbf.decode(HEADER + body + b"\x0b")
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()
