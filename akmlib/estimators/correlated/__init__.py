"""Correlated ridge: its model, its likelihood and its posterior. Start reading at `fit`."""

from akmlib.exports import on_first_use

__getattr__ = on_first_use(__name__, {"fit": ["CorrelatedFit", "correlated_ridge"]})
