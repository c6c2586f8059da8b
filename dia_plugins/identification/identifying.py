"""Identify the peptides of DIA runs, in their components and their scans, under one FDR."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dia_plugins.data.arrays import Floats
from dia_plugins.identification.batches import ExecutionContext, Spectra
from dia_plugins.identification.digestion import cleave, proteins_holding
from dia_plugins.identification.error_rates import Identification, with_higher_levels
from dia_plugins.identification.evidence import Candidate, Competition, Evidence, ladders_of
from dia_plugins.identification.examining import SliceWork, examine
from dia_plugins.identification.recalibration import recalibrate
from dia_plugins.identification.rescoring import rescore
from dia_plugins.identification.sage import Hit, best_hits, search, target_of
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import NO_COMPONENT, MassErrors
from dia_plugins.parafac.components import Component
from dia_plugins.parafac.slices import Plan, Slice
from dia_plugins.spectra.centroids import Chance

_SAMPLED_SPECTRA = 3000  # for the first search
_KEPT_PER_FWHM, _USUAL_WIDTH_MZ = 15, 12.0  # candidates of a slice, for each peak width of length
_LISTED_Q, _MIN_LISTED = 0.5, 1000


@dataclass(frozen=True)
class PeptideSearch:
    spectra: Spectra  # without their mass errors
    errors: MassErrors

    @classmethod
    def recalibrated(
        cls,
        plan: Plan,
        components: Iterable[Component],
        proteins: Mapping[str, str],
        settings: LibrarySettings,
        context: ExecutionContext,
    ) -> "PeptideSearch":
        """Gather the spectra, and take out the mass errors that a first search finds in them."""
        spectra = Spectra(plan, settings, context.checkpoints)
        spectra.store_scans(context)
        spectra.store_components(components)
        sample = spectra.sample(_SAMPLED_SPECTRA)
        errors = recalibrate(plan, sample, proteins, settings, context.threads)
        spectra.correct_scans(errors)
        spectra.store_components(map(errors.of_component, components))
        return cls(spectra, errors)

    @property
    def scan_errors(self) -> MassErrors:
        return self.errors.widened(self.spectra.plan.calibration.tolerance_ppm)

    def identify(
        self, proteins: Mapping[str, str], context: ExecutionContext
    ) -> list[Identification]:
        """The best match of each precursor with its q-values, decoys included; the best first."""
        plan, settings = self.spectra.plan, self.spectra.settings
        work = self._work(self._hits(proteins, context))
        found = Evidence.joined(list(context.map(partial(examine, plan, self.scan_errors), work)))
        evidence, holders = _with_proteins(found, proteins, settings)
        if not evidence.candidates:
            return []
        tolerance_ppm = self.scan_errors.fragments.tolerance_ppm
        competition = Competition(evidence, plan.windows, plan.fwhm_s, tolerance_ppm)
        of_sequence = _sequence_features(evidence.candidates, settings)
        scores, (rows, q_values, is_free) = rescore(competition, of_sequence, settings.seed)
        ions, listed = evidence.ions[is_free], (q_values <= max(_LISTED_Q, settings.fdr)).sum()
        ions_of = np.split(ions, ions["owner"].searchsorted(np.arange(1, len(scores))))
        best = [
            Identification(evidence.candidates[row], holders[row], scores[row], q, ions_of[row])
            for row, q in zip(rows[: max(listed, _MIN_LISTED)], q_values.tolist(), strict=False)
        ]
        return with_higher_levels(best, settings.fdr)

    def _hits(self, proteins: Mapping[str, str], context: ExecutionContext) -> Iterator[list[Hit]]:
        """Of each batch. They wait on disk until all parts of the proteins are searched."""
        settings, names = self.spectra.settings, defaultdict[int, list[str]](list)
        tolerances = self.errors.tolerances
        for batch, hits in search(self.spectra, proteins, settings, tolerances, context.threads):
            names[batch].append(f"hits{batch}_{len(names[batch])}")
            context.checkpoints[names[batch][-1]] = hits
            context.advance(1)
        for batch in range(len(self.spectra)):
            yield best_hits(hit for name in names[batch] for hit in context.checkpoints.pop(name))

    def _work(self, hits_by_batch: Iterable[list[Hit]]) -> Iterator[SliceWork]:
        """A precursor is a candidate once in a slice, at the time of its best hit."""
        plan, tolerance_ppm = self.spectra.plan, self.scan_errors.fragments.tolerance_ppm
        chance = Chance.of((one.mz for batch in self.spectra for one in batch), tolerance_ppm)
        for batch, hits in zip(self.spectra, hits_by_batch, strict=True):
            by_slice = defaultdict[Slice, dict[object, Candidate]](dict)
            pieces = [plan.slice_at(one.window_number, one.time_s) for one in batch]
            for score, peptide, charge, is_decoy, at, _ in sorted(hits, reverse=True):
                place = batch[at].window_number, batch[at].time_s
                candidate = Candidate(peptide, charge, is_decoy, score, *place)
                by_slice[pieces[at]].setdefault(candidate.precursor, candidate)
            components = [one for one in batch if one.component != NO_COMPONENT]
            for piece, best in sorted(by_slice.items()):
                candidates, (low_mz, high_mz) = list(best.values()), plan.windows[piece.window]
                yield SliceWork(
                    piece,
                    candidates,
                    chance.at(ladders_of(candidates).ions.mz),
                    [c for c in components if c.window[0] <= high_mz and c.window[1] >= low_mz],
                    _kept(plan, piece),
                )


def _kept(plan: Plan, piece: Slice) -> int:
    """Several times as many as could be true. That grows with the width of a window."""
    low_mz, high_mz = plan.windows[piece.window]
    length_fwhm = (piece.stop - piece.first) / plan.fwhm_cycles
    breadth = np.sqrt(max((high_mz - low_mz) / _USUAL_WIDTH_MZ, 1))
    return round(_KEPT_PER_FWHM * length_fwhm * breadth) + 1


def _with_proteins(
    found: Evidence, proteins: Mapping[str, str], settings: LibrarySettings
) -> tuple[Evidence, list[tuple[str, ...]]]:
    """Each candidate's, or its target's. A decoy that some protein holds is dropped."""
    forms = [one.peptide.leucine_form for one in found.candidates]
    targets = [_target(one).replace("I", "L") for one in found.candidates]
    holders = proteins_holding({*forms, *targets}, proteins, settings)
    is_kept = [
        target in holders and not (one.is_decoy and form in holders)
        for one, form, target in zip(found.candidates, forms, targets, strict=True)
    ]
    own = [holders[target] for target, kept in zip(targets, is_kept, strict=True) if kept]
    return found.where(np.array(is_kept, bool)), own


def _sequence_features(
    candidates: Sequence[Candidate], settings: LibrarySettings
) -> dict[str, Floats]:
    """A decoy has its target's missed cleavages: reversing turns KP, which is none, into PK."""
    variable = {mass for masses in settings.variable_modifications.values() for mass in masses}
    rows = [
        (
            np.log(len(one.peptide.residues)),
            one.charge == 3,
            one.charge > 3,
            len(cleave(_target(one), settings, 0)) - 1,
            sum(mass in variable for mass in one.peptide.modifications),
        )
        for one in candidates
    ]
    names = "length", "is_triple", "is_higher", "missed_cleavages", "variable_modifications"
    return dict(zip(names, np.array(rows, float).T, strict=True))


def _target(one: Candidate) -> str:
    return target_of(one.peptide.residues) if one.is_decoy else one.peptide.residues
