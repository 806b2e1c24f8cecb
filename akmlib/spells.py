"""An import path of an earlier release. Nothing new belongs here."""

from akmlib.panel.spells import *  # noqa: F403
from akmlib.reading.spells import *  # noqa: F403
