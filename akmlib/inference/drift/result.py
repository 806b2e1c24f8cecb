"""What `drift` returns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from akmlib.exhibits.layout import laid_out
from akmlib.notices import Notice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Drift:
    """The decomposition in each period, and how long premiums last. It prints as two tables.

    Attributes
    ----------
    levels : pandas.DataFrame
        A row for each `period`, with the columns of the results table.
    lags : pandas.DataFrame
        A row for each `lag`: the `covariance` and the `correlation` of a firm's premiums that lie
        so many periods apart, with `se_covariance` and `se_correlation`.
    notices : list of Notice
        What to know before quoting a number. The first says how much of the data is used.
    skipped : dict
        The reason for each period that has no result.

    Examples
    --------
    >>> from akmlib.simulation import Register
    >>> rows = Register(workers=2000, firms=30, years=4, drift_sd=0.05).draw()  # synthetic
    >>> panel = akm.Panel.from_frame(
    ...     rows, worker="worker", firm="firm", outcome="log_wage", time="year"
    ... )
    >>> akm.drift(panel).levels["firms"].to_dict()
    {2001: 30, 2002: 30, 2003: 30, 2004: 30}
    """

    levels: pd.DataFrame
    lags: pd.DataFrame
    notices: list[Notice]
    skipped: dict[Hashable, str]

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The `levels` and the `lags`."""
        return [self.levels, self.lags]

    @property
    def table(self) -> pd.DataFrame:
        """Both in one frame. A lag's row has an `autocovariance` and an `autocorrelation`."""
        lags = self.lags.rename(columns=lambda name: name.replace("co", "autoco"))
        table = pd.concat([self.levels.reset_index(), lags.reset_index()], ignore_index=True)
        table[["period", "lag"]] = table[["period", "lag"]].convert_dtypes()
        table.insert(1, "lag", table.pop("lag"))
        table.attrs = self.levels.attrs
        return table

    def plot(self) -> "Figure":
        """Draw the components by period and the autocorrelation by lag, with 95% intervals.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its `savefig` writes it to a file.

        Examples
        --------
        >>> from akmlib.simulation import Register
        >>> rows = Register(workers=2000, firms=30, years=4, drift_sd=0.05).draw()  # synthetic
        >>> panel = akm.Panel.from_frame(
        ...     rows, worker="worker", firm="firm", outcome="log_wage", time="year"
        ... )
        >>> akm.drift(panel).plot().savefig("drift.png")
        """
        from akmlib.exhibits.figures import plot_drift

        return plot_drift(self.levels, self.lags)

    def __repr__(self) -> str:
        return "\n\n".join(repr(laid_out(table)) for table in self.tables)

    def _repr_html_(self) -> str:
        return "\n".join(laid_out(table)._repr_html_() for table in self.tables)
