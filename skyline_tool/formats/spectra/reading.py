"""Stream the scans of an mzML or mzXML file, gzipped or not, in bounded memory.

Expat is driven directly: only a dozen fields matter, and the limits below need a view of each tag.
"""

import base64
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from dia_plugins.arrays import Floats
from skyline_tool.errors import InputError

CONVERT = (
    'Convert the vendor file again with: msconvert RUN --mzML --zlib --filter "peakPicking vendor"'
)
_BLOCK = 1 << 18
_MAX_DEPTH = 32
_MAX_ARRAY_BYTES = 64 << 20  # packed or unpacked; a profile scan has a few MB
_MAX_EXPANSION, _FREE_BYTES = 200, 16 << 20  # real files expand 2 to 20 times

_LEVEL, _TIME, _PROFILE = "MS:1000511", "MS:1000016", "MS:1000128"
_TARGET, _BELOW, _ABOVE, _SELECTED = "MS:1000827", "MS:1000828", "MS:1000829", "MS:1000744"
_MZ, _INTENSITY, _ZLIB, _PLAIN = "MS:1000514", "MS:1000515", "MS:1000574", "MS:1000576"
_FAIMS = "MS:1001581"
_TYPES = {"MS:1000521": "<f4", "MS:1000523": "<f8", "MS:1000519": "<i4", "MS:1000522": "<i8"}
_DURATION = re.compile(r"PT?(?:([\d.]+)H)?(?:([\d.]+)M)?(?:([\d.eE+-]+)S)?")

Attributes = dict[str, str]


@dataclass
class Spectrum:
    """As the file gives it. What it does not give is NaN."""

    name: str
    level: int = 0
    time_s: float = np.nan
    is_profile: bool = False
    precursors: int = 0
    target_mz: float = np.nan
    below_mz: float = np.nan
    above_mz: float = np.nan
    faims_volts: float = 0.0
    mz: Floats = field(default_factory=lambda: np.zeros(0))
    intensity: Floats = field(default_factory=lambda: np.zeros(0))


def read_spectra(path: Path) -> Iterator[Spectrum]:
    reader = _Reader()
    try:
        for block in read_blocks(path):
            reader.feed(block)
            yield from reader.done
            reader.done.clear()
        reader.parser.Parse(b"", True)
    except expat.ExpatError as error:
        cause = f"is cut short or damaged ({error})" if reader.root else "is not mzML or mzXML"
        raise InputError(path, cause, CONVERT) from None
    except (ValueError, LookupError, zlib.error) as error:
        place = f"spectrum {reader.now.name}" if reader.now.name else ""
        raise InputError(path, f"cannot be read: {error}", CONVERT, place) from None


def read_blocks(path: Path) -> Iterator[bytes]:
    """A file's bytes, unpacked if it is gzipped."""
    try:
        with path.open("rb") as raw:
            is_packed = raw.peek(2).startswith(b"\x1f\x8b")
            with gzip.open(raw) if is_packed else nullcontext(raw) as file:
                while block := file.read(_BLOCK):
                    if file.tell() > _FREE_BYTES + _MAX_EXPANSION * raw.tell():
                        cause = f"expands more than {_MAX_EXPANSION} times, as no real data do"
                        raise InputError(path, cause, "Check where it came from")
                    yield block
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(path, "is a damaged or incomplete gzip file", "Copy it again") from None
    except OSError as error:
        raise InputError(path, f"cannot be read ({error.strerror})", "Check the path") from None


class _Reader:
    def __init__(self) -> None:
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.buffer_text = True
        self.parser.StartElementHandler, self.parser.EndElementHandler = self._start, self._end
        self.parser.StartDoctypeDeclHandler = self._refuse_entities
        self.root, self.depth, self.since_tag = "", 0, 0
        self.now, self.done = Spectrum(""), list[Spectrum]()
        self.groups: dict[str, dict[str, Attributes]] = {}
        self.terms: dict[str, Attributes] = {}  # of the open spectrum, array or group
        self.spectrum_terms = self.terms
        self.text: list[str] = []
        self.attributes: Attributes = {}
        self.all_profile = False

    def feed(self, block: bytes) -> None:
        self.since_tag += len(block)
        if self.since_tag > _MAX_ARRAY_BYTES:
            raise ValueError(f"an element is longer than {_MAX_ARRAY_BYTES >> 20} MB")
        self.parser.Parse(block, False)

    def _refuse_entities(self, *_: object) -> None:
        raise ValueError("it has a DOCTYPE, which could define entities and is no part of mzML")

    def _start(self, name: str, attributes: Attributes) -> None:
        tag, self.depth, self.since_tag = name.rpartition(" ")[2], self.depth + 1, 0
        if self.depth > _MAX_DEPTH:
            raise ValueError(f"its elements are nested more than {_MAX_DEPTH} deep")
        if not self.root:
            if tag not in ("mzML", "indexedmzML", "mzXML", "msRun"):
                raise ValueError(f"it is XML about <{tag}>, and not mzML or mzXML")
            self.root = tag
        elif tag == "cvParam":
            self.terms.setdefault(attributes.get("accession", ""), attributes)
        elif tag in ("binary", "peaks", "precursorMz"):
            self.text, self.attributes = [], attributes
            self.parser.CharacterDataHandler = self.text.append
        elif tag in ("spectrum", "chromatogram"):
            self.now, self.terms = Spectrum(attributes.get("id", "")), {}
            self.spectrum_terms = self.terms
        elif tag == "binaryDataArray":
            self.terms = {}
        elif tag == "precursor":
            self.now.precursors += 1
        elif tag == "referenceableParamGroup":
            self.terms = self.groups[attributes["id"]] = {}
        elif tag == "referenceableParamGroupRef":
            self.terms.update(self.groups[attributes["ref"]])
        elif tag == "dataProcessing" and "centroided" in attributes:
            self.all_profile = attributes["centroided"] == "0"
        elif tag == "scan" and "msLevel" in attributes:
            self._start_mzxml_scan(attributes)

    def _end(self, name: str) -> None:
        tag, self.depth = name.rpartition(" ")[2], self.depth - 1
        self.parser.CharacterDataHandler = None
        if tag == "binary" and (_MZ in self.terms or _INTENSITY in self.terms):
            setattr(self.now, "mz" if _MZ in self.terms else "intensity", self._mzml_array())
        elif tag == "spectrum":
            self._end_mzml_spectrum()
        elif tag == "referenceableParamGroup":
            self.terms = {}
        elif tag == "precursorMz":
            self.now.precursors += 1
            self.now.target_mz = float("".join(self.text))
            self.now.below_mz = float(self.attributes.get("windowWideness", "nan")) / 2
            self.now.above_mz = self.now.below_mz
        elif tag == "peaks":
            kind = ">f8" if self.attributes.get("precision") == "64" else ">f4"
            pairs = self._numbers(kind, self.attributes.get("compressionType") == "zlib")
            self.now.mz, self.now.intensity = pairs[: len(pairs) // 2 * 2].reshape(-1, 2).T
            self.done.append(self.now)

    def _mzml_array(self) -> Floats:
        kinds = [kind for term, kind in _TYPES.items() if term in self.terms]
        names = " ".join(term.get("name", "") for term in self.terms.values())
        is_known = _ZLIB in self.terms or _PLAIN in self.terms or "compression" not in names
        if not kinds or not is_known or "numpress" in names.lower():
            raise ValueError("its peaks are packed with Numpress or in another way than by zlib")
        return self._numbers(kinds[0], _ZLIB in self.terms)

    def _numbers(self, kind: str, is_packed: bool) -> Floats:
        raw = base64.b64decode("".join(self.text))
        if is_packed and raw:
            unpacker = zlib.decompressobj()
            raw = unpacker.decompress(raw, _MAX_ARRAY_BYTES)
            if not unpacker.eof:
                raise ValueError(f"its peaks are cut short or exceed {_MAX_ARRAY_BYTES >> 20} MB")
        with np.errstate(invalid="ignore"):
            return np.frombuffer(raw, kind).astype(np.float64)

    def _end_mzml_spectrum(self) -> None:
        now, terms = self.now, self.spectrum_terms

        def number(term: str, otherwise: float = np.nan) -> float:
            return float(terms[term]["value"]) if term in terms else otherwise

        time = terms.get(_TIME, {})
        in_seconds = time.get("unitAccession") == "UO:0000010" or time.get("unitName") == "second"
        now.time_s = number(_TIME) * (1 if in_seconds else 60)
        now.level, now.is_profile = (
            int(terms.get(_LEVEL, {"value": "0"})["value"]),
            _PROFILE in terms,
        )
        now.target_mz, now.faims_volts = number(_TARGET, number(_SELECTED)), number(_FAIMS, 0)
        now.below_mz, now.above_mz = number(_BELOW), number(_ABOVE)
        if now.level and len(now.mz) != len(now.intensity):
            raise ValueError(
                f"it has {len(now.mz)} m/z values and {len(now.intensity)} intensities"
            )
        self.done.append(now)

    def _start_mzxml_scan(self, attributes: Attributes) -> None:
        self.now = now = Spectrum(attributes.get("num", ""))
        now.level = int(attributes["msLevel"])
        now.is_profile = attributes.get("centroided", "0" if self.all_profile else "1") == "0"
        now.faims_volts = float(attributes.get("compensationVoltage", 0))
        if found := _DURATION.fullmatch(attributes.get("retentionTime", "")):
            hours, minutes, seconds = (float(part or 0) for part in found.groups())
            now.time_s = 3600 * hours + 60 * minutes + seconds
