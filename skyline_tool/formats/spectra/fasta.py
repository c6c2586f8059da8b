"""Read protein sequences."""

import re
from pathlib import Path

from skyline_tool.errors import InputError
from skyline_tool.formats.spectra.reading import read_blocks
from skyline_tool.ledger import Ledger

_DECOY = re.compile(r"(?i)(rev|reverse|reversed|decoy|xxx)[_-]|##")
_REMEDY = "Give proteins in FASTA format: for each, a line like >name and then its sequence"


def read_fasta(path: Path, ledger: Ledger) -> dict[str, str]:
    """Sequences by the first word of their headers. The search makes its own decoys."""
    raw = b"".join(read_blocks(path))
    is_utf16 = raw.startswith((b"\xff\xfe", b"\xfe\xff"))
    text = raw.decode("utf-16" if is_utf16 else "utf-8-sig", "replace")
    before, *records = re.split(r"[\r\n]>", "\n" + text)
    if not records or re.search(r"(?m)^[^;#\s]", before):
        raise InputError(path, "does not start with a header", _REMEDY)
    proteins: dict[str, str] = {}
    for number, record in enumerate(records, 1):
        header, *lines = record.splitlines() or [""]
        name, sequence = (header.split() or [f"protein{number}"])[0], "".join(lines)
        sequence = re.sub(r"[\s*-]", "", sequence).upper()
        if wrong := re.search("[^A-Z]", sequence):
            raise InputError(path, f"{wrong[0]!r} is not a residue", _REMEDY, f"protein {name}")
        if _DECOY.match(name):
            ledger.skip("proteins: they are decoys, and the search makes its own", 1)
        elif not sequence or proteins.get(name) == sequence:
            ledger.skip("proteins: empty or repeated", 1)
        else:
            proteins[f"{name}({number})" if name in proteins else name] = sequence
    if not any(sequence.strip("ACGTUN") for sequence in proteins.values()):
        raise InputError(path, "has no proteins, or only DNA or decoys", _REMEDY)
    return proteins
