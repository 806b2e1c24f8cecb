"""What a method with effects returns: those effects, and their variance decomposition."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from akmlib.arguments import checked
from akmlib.arrays import Floats
from akmlib.data import Panel
from akmlib.data.covariates import Labels
from akmlib.data.covariates import groups as groups_of
from akmlib.data.prediction import predict
from akmlib.estimators.decomposition import COMPONENTS, Decomposition, table_of
from akmlib.notices import Notice
from akmlib.penalties import Penalties

MOST_PRINTED = 30  # coefficients in a summary


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The effects that an estimator fitted, and their variance decomposition.

    `ols` and `ridge` return one. The fitted outcome of worker i at firm j is::

        intercept + Xγ + μ_i + φ_j

    where Xγ is the part of the period and any controls, μ_i the worker's effect and φ_j the firm's.

    Attributes
    ----------
    method : str
        "ols", "ridge" or "correlated_ridge".
    panel : Panel
        The sample that was fitted.
    intercept : float
        For OLS and ridge, the mean outcome net of any controls.
    worker_effects : pandas.Series
        Each μ_i, indexed by your own IDs, so that it merges back.
    firm_effects : pandas.Series
        Each φ_j, likewise.
    decomposition : Decomposition
        The variance components and their shares.
    penalties : Penalties or None
        Ridge's, given or tuned. The other methods have none.
    variances : dict
        The variances that restricted maximum likelihood (REML) fitted, if it was used.
    notices : tuple of Notice
        What to know before quoting a number.

    Examples
    --------
    >>> fit = akm.ols(akm.datasets.baseball_panel())
    >>> fit.firm_effects.reset_index().head(2).round(2)
      team  firm_effect
    0  ANA         0.04
    1  ARI         0.03
    """

    method: str
    panel: Panel
    intercept: float
    worker_effects: pd.Series
    firm_effects: pd.Series
    decomposition: Decomposition
    penalties: Penalties | None = None
    variances: dict[str, float] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()

    def predict(self, frame: Any) -> pd.Series:
        """The fitted outcome of each row of a frame, in logs if the panel took logs.

        A worker or firm never seen has effect zero, and a warning says if almost all are such. A
        row has no prediction if a control is missing there, or has a category that the fit never
        saw. If periods' means were removed, a row gets that of its period or the latest before it,
        and with no time column that of the average period.

        Parameters
        ----------
        frame : pandas.DataFrame
            With the columns of the IDs and of any controls, under the names that the panel was
            given. They are read by the same rules as the panel's, whatever their type.

        Returns
        -------
        pandas.Series
            With the frame's index.

        Examples
        --------
        >>> fit = akm.ols(akm.datasets.baseball_panel())
        >>> fit.predict(akm.datasets.baseball_salaries().head(3)).round(2).tolist()
        [11.91, 12.63, 13.33]
        """
        effects = {"worker": self.worker_effects, "firm": self.firm_effects}
        return self.intercept + predict(self.panel, effects, frame)

    @checked
    def by_group(self, groups: Labels) -> pd.DataFrame:
        """The decomposition of these effects within each group of rows.

        The effects' own noise is left in: `akm.kss_by_group` takes it out.

        Parameters
        ----------
        groups : str
            A column of the source, such as "region", or any other `labels` of `kss_by_group`.

        Returns
        -------
        pandas.DataFrame
            A row for each group, with its `observations`, components and shares.

        Examples
        --------
        >>> fit = akm.ols(akm.datasets.baseball_panel())
        >>> fit.by_group("year // 10 * 10")["share_worker"].round(2).to_dict()
        {1980: 0.71, 1990: 0.54, 2000: 0.51, 2010: 0.55}
        """
        rows = self._rows()
        grouped = rows.groupby(groups_of(self.panel, groups), dropna=False, observed=True)
        table = {}
        for label, group in grouped:
            split = Decomposition.of(*group.to_numpy().T)
            shares = split.to_series() if split.var_outcome > 0 else {"var_outcome": 0.0}
            table[label] = {"observations": len(group), **shares}
        return self._described(pd.DataFrame.from_dict(table, orient="index").rename_axis("group"))

    def between_within(self) -> pd.DataFrame:
        """The variance of y and of these effects, split into between firms and within firms.

        The effects' own noise is left in: `akm.between_within` takes it out.

        Returns
        -------
        pandas.DataFrame
            The rows "between firms", "within firms" and "total". Each has `var_outcome`, the three
            components, the `residual` that they leave, and its `share` of the total.

        Examples
        --------
        >>> fit = akm.ols(akm.datasets.baseball_panel())
        >>> fit.between_within()["share"].round(2).to_dict()
        {'between firms': 0.02, 'within firms': 0.98, 'total': 1.0}
        """
        network = self.panel.network
        rows = self._rows()
        weight = rows.pop("weight").to_numpy()
        firm = network.on_rows(network.firm)
        totals = rows.mul(weight, axis=0).groupby(firm).transform("sum")
        means = totals.div(network.firm_degree[firm], axis=0)
        parts = {"between firms": means, "within firms": rows - means, "total": rows}
        splits = {
            name: Decomposition.of(part["outcome"], part["worker"], part["firm"], weight)
            for name, part in parts.items()
        }
        columns = ["var_outcome", *COMPONENTS]
        values = [[getattr(split, column) for column in columns] for split in splits.values()]
        table = pd.DataFrame(values, list(splits), columns)
        residual = table.var_outcome - table.var_worker - table.var_firm - 2 * table["cov"]
        share = table.var_outcome / table.var_outcome["total"]
        return self._described(table.assign(residual=residual, share=share))

    def _described(self, table: pd.DataFrame) -> pd.DataFrame:
        method = self.method.replace("_", " ").replace("ols", "OLS")
        remark = (
            f"These are the effects that {method} fitted, with no correction of their variances."
        )
        table.attrs["remarks"] = [remark, *self.panel.on_imputing]
        return table

    @property
    def table(self) -> pd.DataFrame:
        """Its row of the results table."""
        table = table_of([self])
        if remarks := self.panel.on_imputing:
            table.attrs["remarks"] = remarks
        return table

    def _rows(self) -> pd.DataFrame:
        network = self.panel.network
        worker = network.on_rows(self.worker_effects.to_numpy()[network.worker])
        firm = network.on_rows(self.firm_effects.to_numpy()[network.firm])
        rows = pd.DataFrame({"outcome": self.panel.outcome, "worker": worker, "firm": firm})
        return rows.assign(weight=1.0 if self.panel.weights is None else self.panel.weights)

    def summary(self) -> "Text":
        """The fit as it prints: its sample, decomposition, controls and notices.

        Returns
        -------
        str
            Several lines of text.

        Examples
        --------
        >>> fit = akm.ols(akm.datasets.baseball_panel())
        >>> fit.summary().splitlines()[0]
        'ols on Panel(26,426 rows, 5,149 workers, 35 firms)'
        """
        lines = [f"{self.method} on {self.panel!r}", f"Intercept {self.intercept:.6g}"]
        if self.penalties is not None:
            lines.append(
                f"Penalties: worker {self.penalties.worker:.6g}, firm {self.penalties.firm:.6g}"
            )
        if self.variances:
            fitted = ", ".join(f"{name} {value:.6g}" for name, value in self.variances.items())
            lines.append(f"Fitted by REML: {fitted}")
        lines.append(repr(replace(self.decomposition, origin=None)))
        if self.panel.controls is not None:
            lines += _controls(self.panel)
        notices = *self.panel.notices, *self.panel.control_fit.notices, *self.notices
        return Text("\n".join([*lines, *dict.fromkeys(notices)]))

    def __repr__(self) -> str:
        return self.summary()


def _controls(panel: Panel) -> list[str]:
    """The controls' part of a summary. A term with many levels takes one line."""
    labels = panel.controls.labels if panel.controls else {}
    shown = panel.coefficients.rename(labels)
    dropped = {labels[name]: why for name, why in panel.dropped_controls.items()}
    lines = [panel.variance_parts.to_string(float_format="{:.6f}".format)]
    if len(shown) > MOST_PRINTED:
        terms = shown.groupby(shown.index.str.replace(r"\[.*?\]", "", regex=True), sort=False)
        many = terms.size().loc[lambda size: size > 3]
        shown = shown[terms.transform("size") <= 3].iloc[:MOST_PRINTED]
        lines += [f"{term}: {size:,} coefficients" for term, size in many.items()]
        lines.append(f"All {len(panel.coefficients):,} are in panel.coefficients.")
    if len(shown):
        lines.insert(1, f"Controls\n{shown.to_string()}")
    if len(dropped) > MOST_PRINTED:
        return [*lines, f"Dropped {len(dropped):,} controls: see panel.dropped_controls."]
    return lines + [f"Dropped {name}: {why}" for name, why in dropped.items()]


class Text(str):
    """A string that a notebook or a prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def labelled(panel: Panel, worker: Floats, firm: Floats, name: str) -> tuple[pd.Series, pd.Series]:
    """A value per worker and per firm, under the user's IDs."""
    return (
        pd.Series(worker, panel.worker_ids, name=f"worker_{name}"),
        pd.Series(firm, panel.firm_ids, name=f"firm_{name}"),
    )
