"""Result types, statuses, and their words."""

from .status import Doubt, SneeWarning, Status, warn
from .types import Assessment, Front, History, Knee, Multipliers, Sensitivity, Solution, SubFront

__all__ = [
    "Assessment",
    "Doubt",
    "Front",
    "History",
    "Knee",
    "Multipliers",
    "Sensitivity",
    "SneeWarning",
    "Solution",
    "Status",
    "SubFront",
    "warn",
]
