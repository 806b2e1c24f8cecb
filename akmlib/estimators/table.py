"""An import path of an earlier release. Nothing new belongs here."""

from akmlib.inference.table import *  # noqa: F403
