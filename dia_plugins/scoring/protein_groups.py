"""The protein groups that q-values and quantities share."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping

import numpy as np

from dia_plugins.data.arrays import Bools, Ints
from dia_plugins.data.identities import Identities

SHARED = ""  # in place of a group, for a peptide that several groups hold

_SWISS_PROT = "sp|"

_Group = frozenset[int]  # its peptides


def group_proteins(identities: Identities) -> list[str]:
    """Each analyte's group, named by its proteins: the fewest groups that explain all peptides.

    Proteins with the same peptides are one group. Only the document is read. Grouping by what was
    detected would favour targets, as decoys have no such help. A decoy keeps the name of its list.
    A molecule stands for itself, and so does a peptide whose lists have no name.
    """
    owners: dict[int, set[str]] = defaultdict(set)
    molecules: dict[str, list[int]] = defaultdict(list)
    for analyte in np.flatnonzero(~identities.is_decoy):
        peptide, name = identities.peptide[analyte], identities.residues[analyte]
        if identities.is_molecule[analyte] and peptide not in owners:
            molecules[name].append(peptide)
            owners[peptide] = {name + f" ({len(molecules[name])})" * (len(molecules[name]) > 1)}
        elif not identities.is_molecule[analyte]:
            owners[peptide].update({*identities.proteins[analyte]} - {""} or {name})
    group_of = group_peptides(owners)
    rows = zip(identities.peptide, identities.proteins, identities.is_decoy, strict=True)
    return [";".join(names) if decoy else group_of[peptide] for peptide, names, decoy in rows]


def without_absent_sharers(groups: list[str], identities: Identities, is_seen: Bools) -> list[str]:
    """A shared peptide counts for the only one of its groups that is seen in a peptide of its own.

    This is for quantities alone: a group's q-value never rests on such a peptide.
    """
    group_of = {
        name: groups[analyte]
        for analyte in np.flatnonzero(is_seen & ~identities.is_decoy)
        for name in identities.proteins[analyte]
        if groups[analyte] != SHARED and f";{name};" in f";{groups[analyte]};"
    }
    holders: dict[int, set[str]] = defaultdict(set)
    for group, peptide, names in zip(groups, identities.peptide, identities.proteins, strict=True):
        if group == SHARED:
            holders[peptide].update(group_of[name] for name in names if name in group_of)
    only = {peptide: own.pop() for peptide, own in holders.items() if len(own) == 1}
    return [
        only.get(peptide, group) for group, peptide in zip(groups, identities.peptide, strict=True)
    ]


def group_peptides(owners: Mapping[int, Collection[str]]) -> dict[int, str]:
    """The group of each peptide, given the proteins that hold each.

    Swiss-Prot only breaks ties: its entries go first, and name a group that has others too.
    """
    peptides, peptides_of = list(owners), defaultdict[str, set[int]](set)
    for number, names in enumerate(owners.values()):
        for name in names:
            peptides_of[name].add(number)
    members: dict[_Group, list[str]] = defaultdict(list)
    for name in sorted(peptides_of, key=lambda name: (not name.startswith(_SWISS_PROT), name)):
        own = members[frozenset(peptides_of[name])]
        if name.startswith(_SWISS_PROT) or not (own and own[0].startswith(_SWISS_PROT)):
            own.append(name)
    group_of: dict[int, str] = {}
    for group in _without_redundant(_cover(list(members))):
        name = ";".join(members[group])
        group_of |= {number: SHARED if number in group_of else name for number in group}
    return {peptides[number]: name for number, name in group_of.items()}


def _cover(groups: list[_Group]) -> list[_Group]:
    """Take the group that explains most of what is left, until nothing is."""
    queue = sorted((-len(group), number) for number, group in enumerate(groups))
    taken, explained = [], set[int]()
    while queue:  # gains only fall, so an entry that is still right is the best
        promised, number = heapq.heappop(queue)
        if (gain := len(groups[number] - explained)) == -promised:
            taken.append(groups[number])
            explained |= groups[number]
        elif gain:
            heapq.heappush(queue, (-gain, number))
    return taken


def _without_redundant(groups: list[_Group]) -> list[_Group]:
    """Later groups may between them hold all of an earlier one. What stays has its own peptide."""
    holders, kept = Counter(peptide for group in groups for peptide in group), []
    for group in reversed(groups):
        if all(holders[peptide] > 1 for peptide in group):
            holders.subtract(group)
        else:
            kept.append(group)
    return kept


def with_decoy_proteins(protein: Ints, peptide: Ints, is_decoy: Bools, seed: int) -> Ints:
    """Skyline puts all decoys in one list, so they are drawn into proteins of the targets' sizes.

    A large protein has more chances of a false peptide, and its decoys must have as many.
    `protein` is -1 for a shared peptide.
    """
    unique = ~is_decoy & (protein >= 0)
    first = np.unique(peptide[unique], return_index=True)[1]
    sizes = np.unique(protein[unique][first], return_counts=True)[1]
    decoys, which = np.unique(peptide[is_decoy], return_inverse=True)
    result, rng = np.where(is_decoy, -1, protein), np.random.default_rng(seed)
    if len(sizes):
        sizes = np.tile(rng.permutation(sizes), len(decoys) // sizes.sum() + 1)
        made = np.arange(len(sizes)).repeat(sizes)
        result[is_decoy] = made[rng.permutation(len(decoys))][which]
    return result
