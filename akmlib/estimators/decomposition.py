"""The split of var y into the variances of the two effects and their covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import nan, sqrt
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from akmlib.arrays import Floats
from akmlib.errors import InputError
from akmlib.network import Network
from akmlib.notices import Notice

if TYPE_CHECKING:  # the theory uses this module, and needs no data
    from akmlib.data import Panel

COMPONENTS = ["var_worker", "var_firm", "cov"]
SHARES = ["share_worker", "share_firm", "share_2cov", "share_residual"]
# The further terms of the raw variance.
CONTROLS = ["var_controls", "cov_worker_controls", "cov_firm_controls"]
# Each term's share, and how many times it counts there.
SHARE_OF = {
    "var_worker": ("share_worker", 1),
    "var_firm": ("share_firm", 1),
    "cov": ("share_2cov", 2),
    "var_controls": ("share_controls", 1),
    "cov_worker_controls": ("share_2cov_worker_controls", 2),
    "cov_firm_controls": ("share_2cov_firm_controls", 2),
}


def components(network: Network, worker: Floats, firm: Floats) -> Floats:
    """var μ, var φ and cov(μ, φ) over observations, for vectors or for each column of blocks."""
    rows = network.total
    worker = worker - np.einsum("i,i...", network.worker_degree, worker) / rows
    firm = firm - np.einsum("j,j...", network.firm_degree, firm) / rows
    sums = [
        np.einsum("i,i...,i...", network.worker_degree, worker, worker),
        np.einsum("j,j...,j...", network.firm_degree, firm, firm),
        np.einsum("j...,j...", network.adjacency.T @ worker, firm),
    ]
    return np.array(sums) / rows


class Origin(NamedTuple):
    """The method behind a result, and its sample: the first columns of the results table."""

    sample: str
    method: str
    observations: int
    workers: int
    firms: int

    @classmethod
    def of(cls, method: str, panel: "Panel") -> Self:
        if method.startswith("kss") or panel.network.known == "leave-out":
            sample = "leave-out"
        elif method.startswith("ols") or panel.network.known == "connected":
            sample = "largest"
        else:
            sample = "all"
        return cls(sample, method, panel.observations, panel.workers, panel.firms)

    def __str__(self) -> str:
        return (
            f"{self.method} on sample {self.sample}: {self.observations:,} rows, "
            f"{self.workers:,} workers, {self.firms:,} firms"
        )


@dataclass(frozen=True)
class Decomposition:
    """The variance of the outcome, split among workers, firms, sorting and the rest.

    The split is::

        var y = var μ + var φ + 2 cov(μ, φ) + the rest

    where y is the outcome net of any controls, μ the worker effect and φ the firm effect. Each
    moment is over the rows, under any weights, and is divided by their number N. `kss` and
    `ols_debiased` return one, and every fit has one.

    Attributes
    ----------
    var_outcome : float
        var y.
    var_worker : float
        var μ. A corrected variance can be negative.
    var_firm : float
        var φ.
    cov : float
        cov(μ, φ), which is not doubled.
    draws : int or None
        The number of random probes, or None if the result is exact.
    mc_se_var_worker : float or None
        The Monte Carlo standard error that probes add to var μ. It is not a sampling error.
    mc_se_var_firm : float or None
        The same for var φ.
    mc_se_cov : float or None
        The same for the covariance.
    controls : dict
        Empty, unless y is the raw outcome, as in `decompose(of="raw")`. It then holds the terms
        `var_controls`, `cov_worker_controls` and `cov_firm_controls`.
    mc_se_controls : dict
        Their Monte Carlo standard errors, if they have any.
    notices : tuple of Notice
        What to know before quoting a number.
    origin : tuple or None
        The sample, the method, and the numbers of rows, workers and firms.

    Examples
    --------
    >>> split = akm.kss(akm.datasets.baseball_panel().leave_out_set())
    >>> round(split.var_firm, 4), round(split.share_firm, 4), split.backend
    (0.0037, 0.0049, 'exact')
    """

    var_outcome: float
    var_worker: float
    var_firm: float
    cov: float
    draws: int | None = None
    mc_se_var_worker: float | None = None
    mc_se_var_firm: float | None = None
    mc_se_cov: float | None = None
    controls: dict[str, float] = field(default_factory=dict, kw_only=True, hash=False)
    mc_se_controls: dict[str, float] = field(default_factory=dict, kw_only=True, hash=False)
    notices: tuple[Notice, ...] = field(default=(), kw_only=True)
    origin: Origin | None = field(default=None, kw_only=True, compare=False)

    @classmethod
    def of(
        cls,
        outcome: ArrayLike,
        worker_part: ArrayLike,
        firm_part: ArrayLike,
        weights: Floats | None = None,
    ) -> Self:
        """From the outcome and the two effects of each observation."""
        parts = np.array([outcome, worker_part, firm_part], float)
        moments = np.cov(parts, ddof=0, aweights=weights)
        var_outcome, var_worker, var_firm = moments.diagonal().tolist()
        return cls(var_outcome, var_worker, var_firm, cov=float(moments[1, 2]))

    @classmethod
    def from_components(
        cls,
        var_outcome: float,
        values: Floats,
        draws: int | None = None,
        mc_se: Floats | None = None,
    ) -> Self:
        """From `COMPONENTS` in order and, if they are randomised, their Monte Carlo errors."""
        randomised = [] if mc_se is None else [draws, *mc_se.tolist()]
        return cls(var_outcome, *values.tolist(), *randomised)

    @property
    def share_worker(self) -> float:
        """The worker share, which is var μ over var y."""
        return self.var_worker / self.var_outcome

    @property
    def share_firm(self) -> float:
        """The firm share, which is var φ over var y."""
        return self.var_firm / self.var_outcome

    @property
    def share_2cov(self) -> float:
        """The sorting share, which is 2 cov(μ, φ) over var y."""
        return 2 * self.cov / self.var_outcome

    @property
    def share_residual(self) -> float:
        """What the other shares leave of one."""
        return self.shares["share_residual"]

    @property
    def terms(self) -> dict[str, float]:
        """The variances and covariances into which var y is split, by name."""
        return {name: getattr(self, name) for name in COMPONENTS} | self.controls

    @property
    def shares(self) -> dict[str, float]:
        """Each term's, and then the residual's."""
        shares = {}
        left = 1.0
        for name, value in self.terms.items():
            share, count = SHARE_OF[name]
            shares[share] = count * value / self.var_outcome
            left -= shares[share]
        return shares | {"share_residual": left}

    def mc_se(self, name: str) -> float | None:
        """The Monte Carlo standard error of the number with this name, if it has one."""
        return getattr(self, f"mc_se_{name}", self.mc_se_controls.get(name))

    @property
    def correlation(self) -> float:
        """The correlation of μ and φ. It is NaN unless both variances are positive."""
        defined = min(self.var_worker, self.var_firm) > 1e-12 * self.var_outcome
        return self.cov / sqrt(self.var_worker * self.var_firm) if defined else nan

    @property
    def backend(self) -> str:
        """Either "exact" or, if random probes were used, "randomised"."""
        return "exact" if self.draws is None else "randomised"

    @property
    def table(self) -> pd.DataFrame:
        """Its row of the results table."""
        table = table_of([self])
        if remarks := [each for each in self.notices if each.code == "pay_imputed"]:
            table.attrs["remarks"] = remarks
        return table

    def by(self, method: str, panel: "Panel") -> Self:
        """The same, with its origin."""
        return replace(self, origin=Origin.of(method, panel))

    def to_series(self) -> pd.Series:
        """The variances, the covariance, the shares and the correlation, side by side.

        Returns
        -------
        pandas.Series
            Indexed by the attributes' names.

        Examples
        --------
        >>> split = akm.ols(akm.datasets.baseball_panel()).decomposition
        >>> split.to_series()[["var_outcome", "share_worker"]].round(3).to_dict()
        {'var_outcome': 0.726, 'share_worker': 0.549}
        """
        numbers = {"var_outcome": self.var_outcome, **self.terms, **self.shares}
        return pd.Series(numbers | {"correlation": self.correlation})

    def __repr__(self) -> str:
        lines = [f"Decomposition ({self.backend})"]
        if self.origin is not None:
            lines[0] += f" by {self.origin}"
        for name, value in self.to_series().items():
            error = self.mc_se(str(name))
            line = f"  {name:<15}" + ("  undefined" if np.isnan(value) else f"{value:11.6f}")
            if error is not None:
                line += f"  (Monte Carlo s.e. {error:.1e})"
            lines.append(line)
        return "\n".join([*lines, *self._details(), *self.notices])

    def _details(self) -> list[str]:
        return []


def without_rounding(values: Floats, var_outcome: float) -> list[float]:
    """Some terms are zero by design, as periods' means are unrelated to μ in a balanced panel."""
    return np.where(np.abs(values) < 1e-13 * var_outcome, 0.0, values).tolist()


def negative_variances(split: Decomposition) -> list[Notice]:
    template = (
        "The corrected {side} variance is not positive: its noise is at least as large as its true "
        "value. Read it as too small to measure here, or add years to see more movers."
    )
    variances = {"worker": split.var_worker, "firm": split.var_firm}
    return [
        Notice("variance_not_positive", template, side=side)
        for side, value in variances.items()
        if value <= 0
    ]


def table_of(results: Sequence[Any]) -> pd.DataFrame:
    """The results table's columns, with a row for each fit or decomposition."""
    table = pd.DataFrame([_row(result) for result in results])
    optional = table.columns[table.columns.get_loc("lambda_worker") :].drop("backend")
    return table.astype(dict.fromkeys(optional, float) | {"draws": "Int64"})


def _row(result: Any) -> dict[str, Any]:
    split = getattr(result, "decomposition", result)
    if split.origin is None:
        raise InputError("This decomposition names no method or sample. Give an estimator's.")
    penalties = getattr(result, "penalties", None)
    intervals = getattr(result, "intervals", None)
    errors, low, high = (dict(getattr(intervals, column, {})) for column in ("se", "low", "high"))
    return {
        **split.origin._asdict(),
        **split.to_series(),
        "lambda_worker": penalties and penalties.worker,
        "lambda_firm": penalties and penalties.firm,
        "backend": split.backend,
        "draws": split.draws,
        **{f"mc_se_{name}": split.mc_se(name) for name in split.terms},
        **{
            f"{name}_{end}": ends.get(name)
            for name in split.shares
            for end, ends in {"low": low, "high": high}.items()
        },
        **{f"se_{name}": errors.get(name) for name in split.terms},
        "eigenvalue_ratio": getattr(result, "eigenvalue_ratio", None),
        "share_worker_with_matches": getattr(result, "share_worker_with_matches", None),
        **{f"se_{name}": errors.get(name) for name in split.shares},
        "se_correlation": getattr(result, "se_correlation", None),
    }
