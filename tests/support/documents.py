"""Save a report's table as a Skyline document, in any version of the .skyd format.

Written from the description of the formats, with none of the reader's code.
"""

import base64
import re
import struct
import zipfile
import zlib
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

ION_TYPES = {"b": 2, "y": 5, "precursor": 7, "custom": 8}
PRECURSOR = ["IsotopeLabelType", "PrecursorCharge", "PrecursorMz"]


def save_document(table, path, version=18, compact=False, raw=False, required=None):
    """`path` ends in .sky or .sky.zip. Molecules have MoleculeName and PrecursorAdduct.

    `table.attrs["format"]` may give an older format of the document.
    """
    sky = path.with_suffix("") if path.suffix == ".zip" else path
    runs = table[["ReplicateName", "FilePath"]].drop_duplicates()
    ElementTree(document_xml(table, runs, compact)).write(sky, "utf-8", xml_declaration=True)
    skyd = sky.with_suffix(".skyd")
    skyd.write_bytes(cache_bytes(table, list(runs.FilePath), version, raw, required))
    if sky != path:
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for part in (sky, skyd):
                archive.write(part, part.name)
                part.unlink()
    return path


def add(parent, tag, **attributes):
    known = {name: str(value) for name, value in attributes.items() if str(value) != "nan"}
    return SubElement(parent, tag, known)


def document_xml(table, runs, compact):
    root = Element("srm_settings", format_version=table.attrs.get("format", "23.1"))
    settings = add(root, "settings_summary")
    modifications = add(add(settings, "peptide_modifications"), "static_modifications")
    add(modifications, "static_modification", aminoacid="C", formula="H3C2NO")
    add(settings, "transition_instrument", mz_match_tolerance=0.055)
    add(settings, "transition_full_scan", precursor_isotopes="Count")
    results, place = add(settings, "measured_results"), {}
    for number, (name, own) in enumerate(runs.groupby("ReplicateName", sort=False)):
        replicate = add(results, "replicate", name=name)
        for n, path in enumerate(own.FilePath):
            add(replicate, "sample_file", id=f"{name}_f{n}", file_path=path)
            place[path] = number, n, {"file": f"{name}_f{n}"} if len(own) > 1 else {}
        add(replicate, "annotation", name="Condition").text = "AB"[number % 2]
    is_molecule = "MoleculeName" in table
    owner = ["MoleculeName" if is_molecule else "PeptideModifiedSequence", "IsDecoy"]
    for protein, rows in table.groupby("ProteinName", sort=False):
        group = add(root, "peptide_list", label_name=protein)
        for (name, is_decoy), own in rows.groupby(owner, sort=False):
            peptide = add(
                group,
                "molecule" if is_molecule else "peptide",
                **{"custom_ion_name" if is_molecule else "modified_sequence": name},
                decoy=str(is_decoy).lower(),
                predicted_retention_time=own.PredictedRetentionTime.iloc[0],
            )
            for _, one in own.groupby(PRECURSOR, sort=False):
                add_precursor(peptide, one, place, compact)
    return root


def add_precursor(peptide, rows, place, compact):
    first = rows.iloc[0]
    precursor = add(
        peptide,
        "precursor",
        charge=first.PrecursorCharge,
        isotope_label=first.IsotopeLabelType,
        precursor_mz=first.PrecursorMz,
        modified_sequence=first.get("ModifiedSequence", np.nan),
        ion_formula="C8H10" + first.PrecursorAdduct if "PrecursorAdduct" in first else np.nan,
    )
    peaks = add(precursor, "precursor_results")
    for row in rows.drop_duplicates("FilePath").itertuples():
        times = {"start_time": row.MinStartTime, "end_time": row.MaxEndTime}
        where = {"replicate": row.ReplicateName} | place[row.FilePath][2]
        scores = {n.lower(): getattr(row, f"Detection{n}", np.nan) for n in ("QValue", "ZScore")}
        scores["area"] = getattr(row, "TotalArea", np.nan)
        add(peaks, "precursor_peak", **where, **times, **scores, user_set=row.UserSetTotal)
    transitions = [own for _, own in rows.groupby("ProductMz", sort=False)]
    if compact:
        message = b"".join(field(1, compact_transition(own, place)) for own in transitions)
        add(precursor, "transition_data").text = base64.b64encode(message).decode()
    for own in [] if compact else transitions:
        add_transition(precursor, own, place)


def ion_of(name):
    """Its type, ordinal and isotope."""
    found = re.fullmatch(r"(b|y|precursor)(\d*)(?: \[M\+(\d)\]| -\d+)?", name)
    return (found[1], int(found[2] or 0), int(found[3] or 0)) if found else ("custom", 0, 0)


def loss_of(name):
    return float(name.partition(" -")[2] or 0) * 0.9998  # as 97.977 is shown as 98


def add_transition(precursor, rows, place):
    first = rows.iloc[0]
    kind, ordinal, isotope = ion_of(first.FragmentIon)
    transition = add(
        precursor,
        "transition",
        fragment_type=kind,
        fragment_ordinal=ordinal,
        mass_index=isotope,
        loss_neutral_mass=loss_of(first.FragmentIon),
        product_charge=first.ProductCharge,
        quantitative=str(first.Quantitative).lower(),
        custom_ion_name=first.FragmentIon if kind == "custom" else np.nan,
    )
    add(transition, "product_mz").text = str(first.ProductMz)
    add(transition, "transition_lib_info", intensity=first.LibraryIntensity)
    peaks = add(transition, "transition_results")
    for row in rows.itertuples():
        where = {"replicate": row.ReplicateName} | place[row.FilePath][2]
        add(peaks, "transition_peak", **where, area=row.Area)


def compact_transition(rows, place):
    first = rows.iloc[0]
    kind, ordinal, isotope = ion_of(first.FragmentIon)
    peaks = (
        field(1, place[row.FilePath][0])
        + field(2, place[row.FilePath][1])
        + field(6, np.float32(row.MaxEndTime))
        + field(9, np.float32(row.Area))
        for row in rows.itertuples()
    )
    library = field(25, field(2, np.float32(first.LibraryIntensity)))
    return b"".join(
        [
            field(6, field(1, first.FragmentIon.encode())) if kind == "custom" else b"",
            *(field(n, 2 * int(x)) for n, x in ((9, isotope), (13, ordinal))),
            field(15, 2 * int(first.ProductCharge)),
            field(17, loss_of(first.FragmentIon)),
            field(20, float(first.ProductMz)),
            field(24, ION_TYPES[kind]),
            library if first.LibraryIntensity > 0 else b"",
            field(26, b"".join(field(1, peak) for peak in peaks)),
            field(31, int(not first.Quantitative)),
        ]
    )


def varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def field(number, value):
    if isinstance(value, bytes):
        return varint(number << 3 | 2) + varint(len(value)) + value
    if isinstance(value, np.float32):
        return varint(number << 3 | 5) + struct.pack("<f", value)
    if isinstance(value, float):
        return varint(number << 3 | 1) + struct.pack("<d", value)
    return varint(number << 3) + varint(value) if value else b""


def lists(cells):
    return np.array([cell.split(",") for cell in cells], "<f4")


def block(rows, raw):
    """The traces stand in reverse, so that only their m/z can place them."""
    times = lists(rows.InterpolatedTimes)[0]
    intensities, errors = lists(rows.InterpolatedIntensities), lists(rows.InterpolatedMassErrors)
    if not raw:
        tenths = (errors * 10).round().astype("<i2")
        return times.tobytes() + intensities.tobytes() + tenths.tobytes()
    traces = b""
    for own, own_errors in zip(
        intensities, (errors * 100).round().astype(int).tolist(), strict=True
    ):
        zigzag = b"".join(varint(2 * e if e >= 0 else -2 * e - 1) for e in own_errors)
        traces += field(3, field(1, 1) + field(2, own.tobytes()) + field(5, zigzag))
    return field(1, field(1, times.tobytes())) + traces


def group_record(version, raw, mz, at, sizes, first, count, points, file, target):
    """`target` is its number, and the start and length of its text."""
    if version < 5:
        return struct.pack("<f9iq", mz, file, count, first, 0, 0, -1, points, sizes[1], 0, at)
    if version >= 18:
        numbers = sizes[0], first, target[0], 0, 0, points, sizes[1]
        record = struct.pack("<dq7i3f3H", mz, at, *numbers, -1, -1, 0, count, 1 | 0x20 * raw, file)
        return record.ljust(68 if version == 18 else 72, b"\0")
    head = target[1], first, 0, 0, points, sizes[1], 1 | 0x80 * raw, file, target[2], count
    record = struct.pack("<6i4H8xdq", *head, mz, at)
    return record + struct.pack("<ifff", sizes[0], -1, -1, 0) * (version >= 11)


def cache_bytes(table, paths, version, raw, required):
    is_molecule = "MoleculeName" in table
    owner = "MoleculeName" if is_molecule else "PeptideModifiedSequence"
    # A cache may round masses in another way than its document.
    names = {n: n.replace("+57.021464", "+57.0").encode() for n in table[owner].unique()}
    ids, targets = b"", {}
    for number, (name, text) in enumerate(names.items()):
        targets[name] = number, len(ids), len(text)
        entry = field(1, field(3 if is_molecule else 1, text)) + field(3, field(1, number + 1))
        ids += entry if version >= 18 else text
    data, traces, groups = b"", [], []
    for (name, _, mz, path), rows in table.groupby([owner, "IsDecoy", "PrecursorMz", "FilePath"]):
        rows = rows.drop_duplicates("ProductMz")[::-1]
        packed, points = (
            zlib.compress(plain := block(rows, raw)),
            rows.InterpolatedTimes.iloc[0].count(",") + 1,
        )
        place = len(data), (len(plain), len(packed)), len(traces), len(rows), points
        groups.append(group_record(version, raw, mz, *place, paths.index(path), targets[name]))
        data += packed
        for row in rows.itertuples():
            source = 1 if row.FragmentIon.startswith("precursor") else 2
            layout = "<d4xH2x" if version < 9 else "<d12xH2x" + "4x" * (version >= 20)
            own = struct.pack(layout, row.ProductMz, source)
            traces.append(own if version >= 5 else struct.pack("<f", row.ProductMz))
    file_size = 36 if version < 9 else {13: 52, 14: 60}.get(version, 48 if version < 13 else 68)
    file_size = {2: 12, 3: 20, 4: 24}.get(version, file_size)
    files = [
        struct.pack("<8xi", len(p)).ljust(file_size, b"\0") + p for p in map(str.encode, paths)
    ]
    tables = b""
    for records in (traces, groups, files):
        tables += struct.pack("<iq", len(records), len(data))
        data += b"".join(records)
    sizes = 36, len(traces[0]), len(groups[0]), file_size, required or min(version, 14)
    return b"".join(
        [
            *(data, ids, struct.pack("<5i", *sizes) * (version >= 12), bytes(8) * (version >= 9)),
            struct.pack("<16xiq", len(ids), len(data)) * (version >= 5),
            struct.pack("<i12x", version) + tables,
        ]
    )
