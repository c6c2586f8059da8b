"""Transition choice, peak boundaries and suitability, after Avant-garde.

See docs/methods/curation.md.
"""

from dia_plugins.curation.curating import Curation, curate
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.data.tables import Reason, Status

__all__ = ["Curation", "CurationSettings", "Reason", "Status", "curate"]
