"""What a document says of its labels: which is the standard, and when each elutes."""

from xml.etree.ElementTree import Element

from dia_plugins.traces import RELATIVE_TIMES

Labels = dict[str, list[Element]]  # the heavy modifications of each label


def internal_standard(settings: Element) -> str:
    """The first label that is named as one; empty if none is."""
    named = [one.get("internal_standard") for one in settings.iter("peptide_modifications")]
    named += [one.get("name") for one in settings.iter("internal_standard")]
    return next((name for name in named if name and name != "none"), "")


def read_labels(settings: Element) -> Labels:
    """Only the labels that have a modification whose time does not match."""
    groups = settings.iterfind(".//peptide_modifications/heavy_modifications")
    found = {
        group.get("isotope_label", "heavy"): [one for one in group if _rank(one)]
        for group in groups
    }
    return {label: own for label, own in found.items() if own}


def relative_time(labels: Labels, peptide: Element, label: str) -> str:
    """The loosest among the modifications that the peptide has; empty if all match."""
    if label not in labels or peptide.tag != "peptide":
        return ""
    listed = [
        one.get("modification_name")
        for kind in ("explicit", "implicit")
        for group in peptide.iter(f"{kind}_heavy_modifications")
        if group.get("isotope_label", "heavy") == label
        for one in group
    ]
    ranks = [
        _rank(one)
        for one in labels[label]
        if (one.get("name") in listed if listed else _fits(one, peptide.get("sequence", "")))
    ]
    return RELATIVE_TIMES[max(ranks)] if ranks else ""


def _fits(modification: Element, sequence: str) -> bool:
    """Older documents do not list the modifications that follow from the settings."""
    place = {"N": sequence[:1], "C": sequence[-1:]}.get(modification.get("terminus", ""), sequence)
    residues = modification.get("aminoacid", "")
    is_implicit = modification.get("explicit_decl") != "true"
    return is_implicit and (not residues or any(one in residues for one in place))


def _rank(modification: Element) -> int:
    return RELATIVE_TIMES.index(modification.get("relative_rt", RELATIVE_TIMES[0]).lower())
