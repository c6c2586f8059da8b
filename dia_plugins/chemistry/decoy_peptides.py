"""One decoy for each target peptide, unlike every target and every other decoy."""

from collections.abc import Iterable

from dia_plugins.chemistry import sequences
from dia_plugins.chemistry.decoy_assays import Assay, Ranges, Target
from dia_plugins.chemistry.decoys import Decoy, Method, decoy_sequences
from dia_plugins.chemistry.targets import Peptide, Site


class DecoyMaker:
    """`taken` are the sequences in the document. I and L count as the same residue."""

    def __init__(
        self,
        taken: Iterable[str],
        usual: dict[Site, int],
        ranges: Ranges,
        method: Method,
        seed: int,
    ):
        self._taken = {_isobaric(sequences.bare(one)) for one in taken}
        self._fixed = {site.residue for site, gain in usual.items() if gain and not site.terminus}
        self._ranges, self._method, self._seed = ranges, method, seed

    def assay_for(self, peptide: Peptide) -> Assay | None:
        """The best decoy that is still free, which is then taken; None if there is none."""
        modified = {at for at, text in enumerate(peptide.modifications) if text}
        for form in peptide.forms:
            modified |= {at for at, (_, gain) in enumerate(peptide.gains(form)) if gain}
        decoys = decoy_sequences(peptide.residues, modified, self._fixed, self._method, self._seed)
        free = (
            decoy
            for decoy in decoys
            if self._taken.isdisjoint(map(_isobaric, (decoy.residues, sequence_of(decoy, peptide))))
        )
        precursors = [form.precursor for form in peptide.forms]
        target = Target(peptide.residues, peptide.modifications, precursors)
        if assay := target.best_assay(free, self._ranges):
            self._taken.add(_isobaric(sequence_of(assay.decoy, peptide)))
        return assay


def sequence_of(decoy: Decoy, target: Peptide) -> str:
    """The decoy's modified sequence, in its target's notation."""
    return "".join(letter + target.modifications[at] for letter, at in zip(*decoy, strict=True))


def _isobaric(sequence: str) -> str:
    return sequence.replace("I", "L")
