"""The firm-side linear system, and the leverages and traces of its inverse."""

from akmlib.linalg.system import FirmSystem

__all__ = ["FirmSystem"]
