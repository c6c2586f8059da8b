"""A stand-in for a running Skyline and its two pipes. Standard library only.

The legacy pipe's messages are those of a real BinaryFormatter, as check_mono.py shows.
"""

import copy
import io
import json
import struct
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from multiprocessing.connection import Client, Listener
from pathlib import Path

from skyline_reports import export
from skyline_stand_in import Refused, Skyline

# Replies as Mono wrote them, which check_mono.py writes anew and compares
RECORDED = json.loads((Path(__file__).parent / "legacy_replies.json").read_text("ascii"))
PLACEHOLDER = "placeholder"


@dataclass
class Window:
    """One message each way for each connection."""

    skyline: Skyline
    path: Path | None
    connection: str = ""
    has_json: bool = True  # as only daily builds have
    version: str = "26.1"
    commands: list = field(default_factory=list)  # those that the JSON pipe ran
    imports: list = field(default_factory=list)  # the text of each, over either pipe
    exports: list = field(default_factory=list)  # the same, over the legacy pipe
    error_word: str = "Error:"

    @property
    def json_name(self):
        return "SkylineMcpJson-" + self.connection.replace("-", "")

    @contextmanager
    def serving(self, address_of):
        with ExitStack() as stack:
            stack.enter_context(_serving(address_of(self.connection), self.answer_legacy))
            if self.has_json:
                stack.enter_context(_serving(address_of(self.json_name), self.answer_json))
            yield self

    @contextmanager
    def _all_or_nothing(self):
        before = copy.deepcopy(self.skyline.document)
        try:
            yield self.skyline.document
        except Refused:
            self.skyline.document = before
            raise

    def answer_json(self, message):
        request = json.loads(message.decode())
        reply = {"jsonrpc": "2.0", "id": request.get("id")}
        is_valid = request.get("jsonrpc") == "2.0" and type(request.get("id")) is int
        if not is_valid or not isinstance(request.get("params", []), list):
            reply["error"] = {"code": -32600, "message": "Invalid request"}
        elif request["method"] not in ("GetDocumentPath", "RunCommand", "ExportReport"):
            reply["error"] = {"code": -32601, "message": "Unknown method"}
        else:
            try:
                reply["result"] = getattr(self, request["method"])(*request.get("params", []))
            except Exception as error:
                reply["error"] = {"code": -32603, "message": repr(error)}
        return json.dumps(reply).encode()

    def GetDocumentPath(self):
        return self.path and str(self.path)

    def RunCommand(self, words):
        """A failure is still a result."""
        assert isinstance(words, list) and not any('="' in word for word in words)
        assert not any(word.startswith(("--in=", "--out=", "--save")) for word in words)
        self.commands.append(words)
        files = (word.partition("=")[2] for word in words if word.startswith("--import-"))
        self.imports += [Path(file).read_text("utf-8") for file in files]
        try:
            with self._all_or_nothing():
                self.skyline.run(words)
        except Refused as error:
            self.skyline.output.append(f"[12:00:00]\t{self.error_word} {error}")
        lines, self.skyline.output = ["Working on MassError: 1", *self.skyline.output], []
        return "".join(f"{line}\r\n" for line in lines)

    def ExportReport(self, name, path, culture):
        assert culture == "invariant" and path.endswith(".csv") and Path(path).is_absolute()
        self.skyline.export(name, path)
        return {"file_path": path}

    def answer_legacy(self, message):
        method, arguments = read_request(message)
        methods = {"GetDocumentPath", "GetReportFromDefinition", "AddSpectralLibrary"}
        methods |= {"ImportProperties", *["ImportPeakBoundaries"] * (self.version >= "23.1")}
        if method == "GetVersion":
            return reply_of(self.version)
        if method not in methods:
            return reply_of("unknown")
        try:
            result = getattr(self, method)(*arguments)
        except Exception as error:
            return reply_of("exception", str(error))
        return reply_of("null") if result is None else reply_of("text", result)

    def GetReportFromDefinition(self, definition):
        self.exports.append(export(self.skyline.document, definition))
        return self.exports[-1]

    def ImportProperties(self, text):
        self.imports.append(text)
        with self._all_or_nothing() as document:
            document.import_annotations(text)

    def ImportPeakBoundaries(self, text):
        self.imports.append(text)
        with self._all_or_nothing() as document:
            document.import_boundaries(text, invariant=True)

    def AddSpectralLibrary(self, name, path):
        self.skyline.document.libraries[name] = path


@contextmanager
def _serving(address, answer):
    def serve():
        while True:
            with listener.accept() as connection:
                if (message := connection.recv_bytes()) == b"stop":
                    return
                connection.send_bytes(answer(message))

    with Listener(address) as listener:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield
        finally:
            with Client(address) as connection:
                connection.send_bytes(b"stop")
                thread.join()


def reply_of(kind, text=PLACEHOLDER):
    return bytes.fromhex(RECORDED[kind]).replace(_string(PLACEHOLDER), _string(text))


def _string(text):
    length, prefix = len(data := text.encode()), b""
    while length > 127:
        prefix, length = prefix + bytes([length % 128 + 128]), length // 128
    return prefix + bytes([length]) + data


def read_request(message):
    """Only the one layout that BinaryFormatter itself gives a RemoteInvoke of strings."""
    stream = io.BytesIO(message)

    def expect(layout, *values):
        assert struct.unpack("<" + layout, stream.read(struct.calcsize("<" + layout))) == values

    def string():
        length = shift = 0
        while (byte := stream.read(1)[0]) > 127:
            length, shift = length + (byte - 128 << shift), shift + 7
        return stream.read(length + (byte << shift)).decode()

    expect("BiiiiBi", 0, 1, -1, 1, 0, 12, 2)
    assert string().partition(",")[0] == "SkylineTool"
    expect("Bi", 5, 1)
    assert string() == "SkylineTool.RemoteBase+RemoteInvoke"
    expect("i", 2)
    assert [string(), string()] == [
        f"<{one}>k__BackingField" for one in ("MethodName", "Arguments")
    ]
    expect("BBiBi", 1, 5, 2, 6, 3)
    method, arguments = string(), []
    expect("BiBi", 9, 4, 16, 4)
    for number in range(struct.unpack("<i", stream.read(4))[0]):
        expect("Bi", 6, 5 + number)
        arguments.append(string())
    assert stream.read() == b"\x0b"
    return method, arguments
