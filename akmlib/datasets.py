"""An import path of an earlier release. Nothing new belongs here."""

from akmlib.reading.datasets import *  # noqa: F403
