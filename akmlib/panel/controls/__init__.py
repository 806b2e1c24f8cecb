"""A formula becomes columns, and the columns are fitted. Start reading at `controls`."""

from akmlib.panel.controls.controls import ControlFit, Controls

__all__ = ["ControlFit", "Controls"]
