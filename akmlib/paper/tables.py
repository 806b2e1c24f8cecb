"""The layout and the wording of the tables of §6."""

import pandas as pd

from akmlib.estimators.decomposition import SHARES, Decomposition
from akmlib.exhibits.style import STYLES
from akmlib.paper.printed import TABLE_3

LABELS = {name: style.label for name, style in STYLES.items()} | {
    "share_worker": "Worker share",
    "share_firm": "Firm share",
    "share_2cov": "Sorting share",
    "share_residual": "Residual share",
    "correlation": "Correlation",
    "root_mse": "Root MSE",
    "worker_penalty": "λw / (N/n)",
    "firm_penalty": "λf / (N/p)",
    "initial_firms": "Initial firms",
    "components": "Components",
    "firms": "Firms p",
    "workers": "Workers n",
    "observations": "Observations N",
    "matches": "Matches",
    "sparsity": "Pairs linked (%)",
    "worker_degree": "Worker degree N/n",
    "firm_degree": "Firm degree N/p",
    "match_length": "Observations per match",
    "freedom": "Residual degrees of freedom",
    "var_outcome": "Variance of y",
    "replications": "Replications",
    "rmse": "RMSE",
    "difference": "Difference",
    "expected_difference": "Expected",
    "standard_error": "Standard error",
    "differs": "Beyond chance",
    "test_links": "Test links",
    "unsettled": "Penalties imprecise",
    "root_mse_old_links": "Root MSE, old links",
    "mse_without_noise": "MSE without noise",
}


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """`table` with the `LABELS` of its rows and columns, which a CSV file keeps as they are."""
    return table.rename(index=LABELS, columns=LABELS)


def beside_printed(runs: pd.DataFrame, printed: pd.DataFrame) -> pd.DataFrame:
    """For each cell of a `printed` table: the mean and sd over `runs`, then the printed value."""
    keys = [str(name) for name in printed.index.names]
    groups = runs.groupby(keys)[list(printed.columns)]
    means = groups.mean()
    parts = {"mean": means, "sd": groups.std(), "printed": printed.reindex(means.index)}
    table = pd.concat(parts, names=["value"]).reorder_levels([*keys, "value"])
    order = {name: rank for rank, name in enumerate([*STYLES, *parts])}
    return labelled(table.sort_index(key=lambda level: level.map(lambda x: order.get(x, x))))


def by_share(summary: pd.DataFrame, statistics: list[str], **more: pd.Series) -> pd.DataFrame:
    """`statistics` of a Monte Carlo's `accuracy` under a heading for each share, then `more`."""
    parts = {share: summary.xs(share, level="share") for share in SHARES[:3]}
    more = {"replications": parts["share_worker"]["replications"]} | more
    columns = {(share, name): part[name] for share, part in parts.items() for name in statistics}
    columns |= {(name, ""): column for name, column in more.items()}
    return labelled(pd.DataFrame(columns, parts["share_worker"].index))


def table_3(results: pd.DataFrame, title: str, truth: Decomposition | None = None) -> pd.DataFrame:
    """One sample's rows of a results table, above the published half of Table 3 for that sample.

    If the results carry a notice about ridge's tuning, a last column marks its row.
    """
    ours = results.set_index("method")[SHARES]
    if truth is not None:
        ours.loc["truth"] = truth.to_series()
    codes = {getattr(notice, "code", None) for notice in results.attrs.get("notices", [])}
    if "tuning_unsettled" in codes:
        ours = ours.assign(unsettled=pd.Series({"ridge": "yes"}))
    parts = {title: ours, "Published (DADS)": pd.DataFrame(TABLE_3.xs(results["sample"].iloc[0]))}
    return labelled(pd.concat(parts, names=["data"]))


def tuning_note(runs: pd.DataFrame) -> str:
    """How often ridge's tuning ended with a notice in these runs, or nothing if it never did."""
    flags = runs["unsettled"].dropna()
    if not flags.any():
        return ""
    return (
        f"In {flags.sum():.0f} of {len(flags)} ridge fits, tuning did not pin down the penalties. "
        "No fit is left out for that."
    )
