"""Read protein sequences with pyteomics."""

import re
from io import StringIO
from pathlib import Path

from pyteomics.fasta import FASTA

from skyline_tool.errors import InputError
from skyline_tool.formats.encodings import text_of
from skyline_tool.formats.spectra.files import open_chunks
from skyline_tool.ledger import Ledger

DECOY_NAME = re.compile(r"(?i)(rev|reverse|reversed|decoy|xxx)[_-]|##")
_REMEDY = "Give proteins in FASTA format: for each, a line like >name and then its sequence"


def read_fasta(path: Path, ledger: Ledger) -> dict[str, str]:
    """Sequences by the first word of their headers. The search makes its own decoys."""
    proteins: dict[str, str] = {}
    for number, (header, letters) in enumerate(FASTA(_records(path)), 1):
        name = (header.split() or [f"protein{number}"])[0]
        sequence = re.sub(r"[\s*-]", "", letters).upper()
        if wrong := re.search("[^A-Z]", sequence):
            raise InputError(path, f"{wrong[0]!r} is not a residue", _REMEDY, f"protein {name}")
        if DECOY_NAME.match(name):
            ledger.skip("proteins: they are decoys, and the search makes its own", 1)
        elif not sequence or proteins.get(name) == sequence:
            ledger.skip("proteins: empty or repeated", 1)
        else:
            proteins[f"{name}({number})" if name in proteins else name] = sequence
    if not any(sequence.strip("ACGTUN") for sequence in proteins.values()):
        raise InputError(path, "has no proteins, or only DNA or decoys", _REMEDY)
    return proteins


def read_genes(path: Path) -> dict[str, str]:
    """By protein, where a header gives one as UniProt's and Ensembl's do."""
    return dict(re.findall(r"(?m)^>(\S+).* (?:GN=|gene_symbol:)(\S+)", _records(path).getvalue()))


def _records(path: Path) -> StringIO:
    """The text without comments, which pyteomics would take for headers."""
    with open_chunks(path) as chunks:
        lines = map(str.strip, text_of(b"".join(chunks)).splitlines())
    text = "\n".join(line for line in lines if line and line[0] not in ";#")
    if not text.startswith(">"):
        raise InputError(path, "does not start with a header", _REMEDY)
    # Without this stop, pyteomics gives the name of an empty protein to the next one's sequence.
    return StringIO(re.sub("(?m)^>.*", r"\g<0>\n*", text))
