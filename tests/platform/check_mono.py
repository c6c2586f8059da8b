"""`python build.py mono`: the legacy pipe's messages, against Mono's real BinaryFormatter.

Needs Debian's mono-mcs. It also holds the stand-in, which the quick tests use, to the same bytes.
"""

import shutil
import subprocess
from pathlib import Path

import pytest
from skyline_pipes import PLACEHOLDER, RECORDED, read_request, reply_of

from skyline_tool import InputError
from skyline_tool.skyline import nrbf, pipe

TEXT = 'Zoë,"エラー",\U0001f9ea\r\n'
# The requests whose replies are in legacy_replies.json
RECORDINGS = {
    "null": ["Nothing"],
    "text": ["Join", PLACEHOLDER, ""],
    "exception": ["Fail", PLACEHOLDER],
    "rich exception": ["FailDeeply", PLACEHOLDER],
    "unknown": ["Missing"],
    "22.2": ["Parse", "22.2"],
    "26.1": ["Parse", "26.1"],
}


@pytest.fixture(scope="module")
def mono(tmp_path_factory):
    if not shutil.which("mcs"):
        pytest.exit("Install this first: mono-mcs", 2)
    program = tmp_path_factory.mktemp("mono") / "SkylineTool.exe"
    subprocess.run(
        ["mcs", f"-out:{program}", Path(__file__).with_name("legacy_service.cs")], check=True
    )

    def run(message, mode="answer"):
        words = ["mono", program, mode]
        return subprocess.run(words, input=message, stdout=subprocess.PIPE, check=True).stdout

    return run


@pytest.fixture
def call(mono, monkeypatch):
    monkeypatch.setattr(pipe, "_exchange", lambda name, method, message, wait_s: mono(message))
    return pipe.LegacyPipe("any").call


@pytest.mark.parametrize("length", [0, 127, 128, 16383, 16384, 2**21])
def test_text_of_any_length_comes_back(length, call):
    assert call("Join", "a" * length, "") == "a" * length
    assert call("Join", TEXT * length, "é") == TEXT * length + "é"


def test_nothing_and_an_object_come_back(call):
    assert call("Nothing") is None
    assert call("Parse", "26.1") == {"Major": 26, "Minor": 1, "Build": 0, "Revision": 57}


@pytest.mark.parametrize("method", ["Fail", "FailDeeply"])
def test_an_exception_gives_its_innermost_cause(method, call):
    with pytest.raises(InputError, match=f"refused {method}: (outer: )?no element Zoë"):
        call(method, "no element Zoë.")


@pytest.mark.parametrize("arguments", [[], [TEXT], ["a" * 200, "b"]], ids=len)
def test_a_request_is_as_mono_writes_it_but_for_the_librarys_version(arguments, mono):
    ours = nrbf.encode_call("Method", arguments)
    theirs = mono(ours, "copy")
    assert read_request(theirs) == ("Method", arguments)
    assert theirs.partition(b"PublicKeyToken=null")[2] == ours.partition(b"SkylineTool")[2]


@pytest.mark.parametrize("kind", RECORDINGS)
def test_the_stand_ins_replies_are_monos(kind, mono):
    method, *arguments = RECORDINGS[kind]
    theirs = mono(nrbf.encode_call(method, arguments))
    if kind in ("null", "text", "22.2", "26.1"):
        assert theirs.hex() == RECORDED[kind]
    else:  # a stack trace differs from build to build
        found, recorded = (nrbf.decode(one)["Exception"] for one in (theirs, reply_of(kind)))
        assert found.keys() == recorded.keys() and found["ClassName"] == recorded["ClassName"]
    assert mono(nrbf.encode_call("Join", [TEXT * 99, ""])) == reply_of("text", TEXT * 99)
