"""The distribution as the user gets it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from akmlib.arrays import Floats
from akmlib.errors import InputError
from akmlib.estimators.results import Text
from akmlib.exhibits.layout import laid_out
from akmlib.inference.distribution.normals import Normals
from akmlib.inference.samples import as_result
from akmlib.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PERCENTILES = {f"p{k}": k / 100 for k in (5, 10, 25, 50, 75, 90, 95)}
GAPS = {f"p{j}_p{k}": (f"p{j}", f"p{k}") for j, k in [(90, 10), (90, 50), (50, 10), (75, 25)]}
PRIORS = {
    "normal": "The prior is normal, for want of evidence of another shape.",
    "one hump": "The data favour a skewed or heavy-tailed prior with one hump.",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Distribution:
    """The distribution of one side's true effects, in the outcome's units and centred on zero.

    It rests on correlated ridge's model, and has no interval. `akm.distribution` makes it.

    Attributes
    ----------
    side : str
        "firm" or "worker".
    weighted : bool
        Whether it is over rows, and not over firms or workers.
    prior : str
        The prior that the data favour: "normal" if they show no other shape, "one hump" for a
        skewed or heavy-tailed one, or a free mixture such as "2 normals".
    fit_variance : float
        The variance that the fit gives, which should be close to its own `variance`.
    notices : tuple of Notice
        What to know before quoting it.

    Examples
    --------
    >>> from akmlib.simulation import shaped_world  # synthetic
    >>> fit = akm.correlated_ridge(shaped_world("skewed", firms=100).panel)
    >>> akm.distribution(fit).table.loc[["p10", "p90", "sd"]].round(2)
               estimate
    statistic
    p10           -0.14
    p90            0.15
    sd             0.12
    """

    side: str
    weighted: bool
    prior: str
    fit_variance: float
    notices: tuple[Notice, ...]
    _normals: Normals
    _remarks: list[str]

    @property
    def variance(self) -> float:
        """The variance of the distribution."""
        return self._normals.variance

    @property
    def sd(self) -> float:
        """Its standard deviation."""
        return float(np.sqrt(self.variance))

    def quantile(self, p: ArrayLike) -> Any:
        """The effect below which a share `p` lies.

        Parameters
        ----------
        p : float or array-like
            A probability, or an array of them. 0 and 1 give −∞ and ∞.

        Returns
        -------
        float or numpy.ndarray
            With the shape of `p`.

        Examples
        --------
        >>> from akmlib.simulation import shaped_world  # synthetic
        >>> fit = akm.correlated_ridge(shaped_world("skewed", firms=100).panel)
        >>> round(akm.distribution(fit).quantile(0.9), 2)
        0.15
        """
        probabilities = _numbers(p, "p")
        is_outside = ~((probabilities >= 0) & (probabilities <= 1))
        if is_outside.any():
            raise InputError(
                f"The probability {probabilities[is_outside][0]:.15g} is not between 0 and 1. "
                "For the 90th percentile, give 0.9."
            )
        return _each(self._normals.quantile, probabilities)

    def cdf(self, x: ArrayLike) -> Any:
        """The share of effects below `x`.

        Parameters
        ----------
        x : float or array-like
            An effect, as a distance from the mean effect, or an array of them.

        Returns
        -------
        float or numpy.ndarray
            With the shape of `x`, and missing where it is.

        Examples
        --------
        >>> from akmlib.simulation import shaped_world  # synthetic
        >>> fit = akm.correlated_ridge(shaped_world("skewed", firms=100).panel)
        >>> round(akm.distribution(fit).cdf(0.0), 2)
        0.53
        """
        return _each(self._normals.cdf, _numbers(x, "x"))

    def density(self, x: ArrayLike) -> Any:
        """The density at `x`, which is the slope of `cdf`.

        Parameters
        ----------
        x : float or array-like
            As for `cdf`.

        Returns
        -------
        float or numpy.ndarray
            With the shape of `x`.

        Examples
        --------
        >>> from akmlib.simulation import shaped_world  # synthetic
        >>> fit = akm.correlated_ridge(shaped_world("skewed", firms=100).panel)
        >>> round(akm.distribution(fit).density(0.0), 1)
        3.1
        """
        return _each(self._normals.density, _numbers(x, "x"))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each of some percentiles, the gaps between them, and the two variances."""
        values = dict(zip(PERCENTILES, self.quantile(list(PERCENTILES.values())), strict=True))
        for name, (upper, lower) in GAPS.items():
            values[name] = values[upper] - values[lower]
        values |= {"sd": self.sd, "variance": self.variance, "fit_variance": self.fit_variance}
        table = pd.DataFrame({"estimate": values}).rename_axis("statistic")
        remarks = [PRIORS.get(self.prior, f"The data favour a mixture of {self.prior} as prior.")]
        if self.weighted and self.side == "firm":
            remarks.append("Over rows, a very large firm can be a hump of its own.")
        remarks += self._remarks
        return as_result(
            table, "distribution", self.notices, remarks, side=self.side, over=self._over
        )

    def plot(self) -> "Figure":
        """Draw the density, beside the normal one that has the same variance.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it to a file.

        Examples
        --------
        >>> from akmlib.simulation import shaped_world  # synthetic
        >>> fit = akm.correlated_ridge(shaped_world("skewed", firms=100).panel)
        >>> akm.distribution(fit).plot().savefig("premiums.png")
        """
        from akmlib.exhibits.figures import POINTS, plot_density

        low, high = self.quantile([0.002, 0.998])
        x = np.linspace(min(low, -3 * self.sd), max(high, 3 * self.sd), POINTS)
        return plot_density(pd.Series(self.density(x), x), self.sd, self.side, self._over)

    @property
    def _over(self) -> str:
        return "rows" if self.weighted else f"{self.side}s"

    def summary(self) -> Text:
        """The `table` as it prints, with its note and any notices.

        Returns
        -------
        str
            Several lines of text.

        Examples
        --------
        >>> from akmlib.simulation import shaped_world  # synthetic
        >>> fit = akm.correlated_ridge(shaped_world("skewed", firms=100).panel)
        >>> akm.distribution(fit).summary().splitlines()[0]
        'The distribution of firm effects, over rows'
        """
        return Text(repr(laid_out(self)))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return laid_out(self)._repr_html_()


def _numbers(values: ArrayLike, name: str) -> Floats:
    try:
        if values is not None and np.asarray(values).dtype.kind in "iufO":
            return np.asarray(values, float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"`{name}` must be a number, or an array of numbers.")


def _each(function: Callable[[Floats], Floats], values: Floats) -> Any:
    """A number for a number, and an array for an array."""
    results = function(values.ravel()).reshape(values.shape)
    return results if results.ndim else float(results)
