"""Protein groups by parsimony."""

import heapq
from collections import defaultdict
from collections.abc import Sequence

from dia_plugins.arrays import Ints


def group_proteins(proteins: Sequence[tuple[str, ...]], detections: Ints) -> list[tuple[str, ...]]:
    """Each analyte's group, from the proteins it stands under and how often it was detected.

    Swiss-Prot entries are preferred, proteins with the same detected analytes are merged, and the
    group that explains most of what is left is taken until nothing is. An analyte gets all the
    taken groups that hold it, or keeps its proteins if none does.
    """
    owners = [tuple(name for name in own if name.startswith("sp|")) or own for own in proteins]
    explains: dict[str, set[int]] = defaultdict(set)
    for analyte, own in enumerate(owners):
        for name in own if detections[analyte] else ():
            explains[name].add(analyte)
    merged: dict[frozenset[int], list[str]] = defaultdict(list)
    for name in sorted(explains):
        merged[frozenset(explains[name])].append(name)

    def gain(analytes: frozenset[int]) -> int:
        return sum(int(detections[analyte]) for analyte in analytes - explained)

    explained: set[int] = set()
    taken: set[str] = set()
    queue = [(-gain(analytes), names, analytes) for analytes, names in merged.items()]
    heapq.heapify(queue)
    while queue:  # gains only fall, so an entry that is still right is the best
        promised, names, analytes = heapq.heappop(queue)
        if (now := gain(analytes)) == -promised:
            taken.update(names)
            explained |= analytes
        elif now:
            heapq.heappush(queue, (-now, names, analytes))
    return [tuple(sorted(taken.intersection(own) or own)) for own in owners]
