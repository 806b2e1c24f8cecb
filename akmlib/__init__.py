"""Two-way fixed effects on sparse worker-firm networks: OLS, its corrections, and ridge."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from akmlib.exports import on_first_use

if TYPE_CHECKING:
    from akmlib import datasets, theory
    from akmlib.data import Panel
    from akmlib.data.reading import read_panel
    from akmlib.errors import ConvergenceError, InputError
    from akmlib.estimators.correlated.fit import correlated_ridge
    from akmlib.estimators.least_squares import ols, ridge
    from akmlib.estimators.leave_out.components import kss, ols_debiased
    from akmlib.exhibits.latex import to_latex
    from akmlib.inference import diagnostics
    from akmlib.inference.comparison import compare
    from akmlib.inference.description import describe_samples
    from akmlib.inference.distribution.estimate import distribution
    from akmlib.inference.gap import gap
    from akmlib.inference.projection import project
    from akmlib.inference.subgroups import between_within, kss_by_group
    from akmlib.inference.table import decompose
    from akmlib.network.block_model import BlockModel, EffectModel
    from akmlib.penalties import Penalties
    from akmlib.runtime.parallel import compute_on

__version__ = "1.2.0"
__all__ = [
    "BlockModel",
    "ConvergenceError",
    "EffectModel",
    "InputError",
    "Panel",
    "Penalties",
    "between_within",
    "compare",
    "compute_on",
    "correlated_ridge",
    "datasets",
    "decompose",
    "describe_samples",
    "diagnostics",
    "distribution",
    "gap",
    "kss",
    "kss_by_group",
    "ols",
    "ols_debiased",
    "project",
    "read_panel",
    "ridge",
    "theory",
    "to_latex",
]

_MODULES = {
    "errors": ["ConvergenceError", "InputError"],
    "estimators.correlated.fit": ["correlated_ridge"],
    "estimators.least_squares": ["ols", "ridge"],
    "estimators.leave_out.components": ["kss", "ols_debiased"],
    "exhibits.latex": ["to_latex"],
    "inference.comparison": ["compare"],
    "inference.description": ["describe_samples"],
    "inference.distribution.estimate": ["distribution"],
    "inference.gap": ["gap"],
    "inference.projection": ["project"],
    "inference.subgroups": ["between_within", "kss_by_group"],
    "inference.table": ["decompose"],
    "data": ["Panel"],
    "penalties": ["Penalties"],
    "data.reading": ["read_panel"],
    "runtime.parallel": ["compute_on"],
    "network.block_model": ["BlockModel", "EffectModel"],
}
_WHOLE_MODULES = {
    "datasets": "datasets",
    "diagnostics": "inference.diagnostics",
    "theory": "theory",
}


def __getattr__(name: str) -> Any:
    if name in _WHOLE_MODULES:
        return import_module(f"akmlib.{_WHOLE_MODULES[name]}")
    return on_first_use(__name__, _MODULES)(name)


def __dir__() -> list[str]:
    return __all__
