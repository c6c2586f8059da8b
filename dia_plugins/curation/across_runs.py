"""The candidates of an analyte in all runs, and the compound among them on which the runs agree."""

from typing import NamedTuple

import numpy as np

from dia_plugins.calibration.alignment import Clock, common_time_at, in_window
from dia_plugins.curation import tuning
from dia_plugins.curation.candidates import CandidateQuery, Candidates, climb, find_candidates
from dia_plugins.curation.consensus import AlignedCandidates, Consensus, agree
from dia_plugins.curation.context import Context
from dia_plugins.curation.identity import explicit_density
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, inlined, where
from dia_plugins.peaks.outlines import Elution, summed


class Match(NamedTuple):
    found: Candidates
    aligned: AlignedCandidates
    consensus: Consensus
    elution: Elution
    prior: Floats  # (run, candidate) what the input's pick and the explicit window say of each


@compiled
def match_runs(context: Context, kept: Ints) -> Match:
    found, weight = _candidates(context, kept), context.settings.input_peak_weight
    prior = _priors(found, context.clock, context.is_fixed, weight)
    # In one trace all strong peaks look alike. With no explicit time, only the input's pick tells.
    is_lone = len(context.guides) == len(context.members) == 1 and not context.pool.support.any()
    is_unnamed = is_lone and np.isnan(context.clock.explicit_min)
    votes = _priors(found, context.clock, context.is_fixed, weight**3) if is_unnamed else prior
    aligned = _aligned(context, found, votes)
    elution = summed(context.timing.in_step.signal, context.clock.points, kept, context.guides)
    return Match(found, aligned, agree(aligned), elution, prior)


@compiled
def _candidates(context: Context, kept: Ints) -> Candidates:
    intensities, errors_ppm, signal = context.timing.in_step
    search = CandidateQuery(
        labels=context.guides,
        transitions=kept,
        support=where(context.pool.support),
        root_library=np.sqrt(context.library[kept]),
        input_indices=_leading_indices(context.traces.input_indices, context.traces.is_heavy),
        consecutive=context.settings.consecutive_points,
        mass=context.mass,
    )
    return find_candidates(intensities, errors_ppm, context.clock.points, signal, search)


@compiled
def _leading_indices(boundary_indices: Ints, is_heavy: Bools) -> Ints:
    """(run, 2) Where labels were picked differently, a standard's pick is the one that counts."""
    leading = np.full((len(boundary_indices), 2), -1, np.int64)
    for run in range(len(boundary_indices)):
        for label in range(len(is_heavy)):
            if boundary_indices[run, label, 0] >= 0 and (is_heavy[label] or leading[run, 0] < 0):
                leading[run, 0], leading[run, 1] = (
                    boundary_indices[run, label, 0],
                    boundary_indices[run, label, 1],
                )
                if is_heavy[label]:
                    break
    return leading


@compiled
def _priors(found: Candidates, clock: Clock, is_fixed: Bools, input_weight: float) -> Floats:
    prior, by_hand = (
        np.zeros(found.apex.shape),
        input_weight * max(tuning.MANUAL_PICKS, len(is_fixed)),
    )
    for run in range(len(prior)):
        for k, is_input in enumerate(found.is_input[run]):
            if in_window(clock, run, found.apex[run, k]):
                free = input_weight if is_input else 1.0
                prior[run, k] = is_input * by_hand if is_fixed[run] else free
    return prior


@compiled
def _aligned(context: Context, found: Candidates, votes: Floats) -> AlignedCandidates:
    """Each candidate's weight is its say in which compound is the analyte."""
    clock, (explicit_min, explicit_spread_min) = context.clock, context.explicit_time
    time_min, weight, length_min = np.empty(votes.shape), votes.copy(), length_min_of(clock)
    for run, k in np.ndindex(votes.shape):
        at: tuple[int, int] = run, k
        time_min[at] = common_time_at(clock, run, found.apex[at])
        density = explicit_density(time_min[at] - explicit_min, explicit_spread_min, length_min)
        weight[at] *= found.evidence[at] * (1.0 if np.isnan(density) else density)
        weight[at] *= tuning.SPIKED_WEIGHT if context.is_spiked[run] else 1.0
    listed = context.predicted_time if np.isnan(clock.explicit_min) else context.explicit_time
    return AlignedCandidates(
        time_min=time_min,
        weight=weight,
        spectrum=found.spectrum,
        spread_min=clock.spread_min,
        predicted_min=listed[0],
        prediction_spread_min=listed[1],
        shadow_min=context.shadow_min,
        fwhm_min=context.timing.signal.fwhm_min,
    )


@inlined
def length_min_of(clock: Clock) -> float:
    total_min = 0.0
    for run, points in enumerate(clock.points):
        total_min += points * clock.step_min[run]
    return total_min / len(clock.points)


@compiled
def agreed_apexes(match: Match, fwhm_points: Floats, least: float) -> Ints:
    """(run,) of the consensus, where evidence times agreement reaches `least`; else -1."""
    apexes = np.full(len(fwhm_points), -1, np.int64)
    for run, k in enumerate(match.consensus.choice):
        if match.found.evidence[run, k] * match.consensus.fit[run] >= least:
            apexes[run] = apex_near(match, run, k, fwhm_points[run])
    return apexes


@inlined
def apex_near(match: Match, run: int, k: int, fwhm_points: float) -> int:
    """Of the summed trace, near a candidate."""
    return climb(match.elution.totals[run], match.found.apex[run, k], max(1, int(fwhm_points / 4)))
