"""The one door for data: typed columns become a checked `Panel`."""

from akmlib.data.door import MOST_ROWS
from akmlib.data.panel import Panel

__all__ = ["MOST_ROWS", "Panel"]
