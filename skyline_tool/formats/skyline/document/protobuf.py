"""Skyline's Protocol Buffers messages, with only the fields that are read."""

from typing import Any

from google.protobuf import descriptor_pb2, message_factory
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

# Each field's type and number. Packed floats are taken as bytes, which NumPy reads in place.
_MESSAGES = {
    # In a compact .sky file
    "Transitions": {"transitions": ("repeated Transition", 1)},
    "Transition": {
        "formula": ("Text", 1),
        "custom_name": ("Text", 6),
        "reporter_name": ("Text", 7),
        "isotope": ("sint32", 9),
        "ordinal": ("sint32", 13),
        "charge": ("sint32", 15),
        "lost_mass": ("double", 17),
        "product_mz": ("double", 20),
        "ion_type": ("int32", 24),
        "library": ("LibraryPeak", 25),
        "results": ("bytes", 26),  # Peaks, which not every reader wants
        "molecule_id": ("Text", 30),
        "not_quantitative": ("bool", 31),
    },
    "Text": {"value": ("string", 1)},
    "LibraryPeak": {"intensity": ("float", 2)},
    "Peaks": {"peaks": ("repeated Peak", 1)},
    "Peak": {
        "replicate": ("int32", 1),
        "file": ("int32", 2),
        "retention_time": ("float", 4),
        "end_time": ("float", 6),
        "area": ("float", 9),
        "background": ("float", 10),
        "fwhm": ("float", 12),
        "step": ("sint32", 23),
    },
    # Whose each chromatogram of a .skyd file is
    "GroupIds": {
        "targets": ("repeated Target", 1),
        "filters": ("repeated Filter", 2),
        "ids": ("repeated GroupId", 3),
    },
    "Target": {"sequence": ("string", 1), "molecule": ("string", 3)},
    "Filter": {"tests": ("repeated Test", 1)},
    "Test": {"column": ("string", 1), "operation": ("int32", 2), "operand": ("string", 3)},
    "GroupId": {"target": ("int32", 1), "filters": ("repeated int32", 2)},  # 1 is the first target
    # The traces of one precursor in one run
    "Group": {
        "time_lists": ("repeated TimeList", 1),
        "traces": ("repeated Trace", 3),
        "grid_start_min": ("double", 4),
        "grid_points": ("int32", 6),
        "grid_step_min": ("double", 7),
        "infer_zeroes": ("bool", 9),
    },
    "TimeList": {"times_min": ("bytes", 1)},
    "Trace": {
        "time_list": ("int32", 1),  # 1 is the first
        "intensities": ("bytes", 2),
        "errors_ppm": ("bytes", 3),  # in older files
        "errors_hundredths": ("repeated sint32", 5),
    },
}


def _message_types() -> dict[str, Any]:
    file = descriptor_pb2.FileDescriptorProto(name="skyline", syntax="proto3")
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        for field_name, (declared, number) in fields.items():
            *repeated, kind = declared.split()
            is_message = kind in _MESSAGES
            message.field.add(
                name=field_name,
                number=number,
                label="LABEL_REPEATED" if repeated else "LABEL_OPTIONAL",
                type="TYPE_MESSAGE" if is_message else f"TYPE_{kind.upper()}",
                type_name=kind if is_message else None,
            )
    return message_factory.GetMessages([file], DescriptorPool())


_TYPES = _message_types()


def parse(message: str, data: bytes) -> Any:
    """Raises ValueError if it is damaged."""
    try:
        return _TYPES[message].FromString(data)
    except DecodeError:
        raise ValueError(f"a message of the kind {message} is damaged") from None
