"""Every method on its sample, gathered in one results table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from akmlib.errors import InputError
from akmlib.estimators.corrections import kss, ols_debiased
from akmlib.estimators.correlated import CorrelatedFit, correlated_ridge
from akmlib.estimators.least_squares import check_tuning, ols, ridge
from akmlib.estimators.requirements import require_movers, require_two_firms
from akmlib.estimators.results import COMPONENTS, SHARES, Decomposition, Fit
from akmlib.linalg.dense import require_memory
from akmlib.linalg.influence import Accuracy, influence
from akmlib.panel import Panel
from akmlib.penalties import Penalties
from akmlib.progress import progress

SAMPLES: dict[str, Callable[[Panel], Panel]] = {
    "all": lambda panel: panel,
    "largest": Panel.largest_component,
    "leave-out": Panel.leave_out_set,
}
WIDEST_SAMPLE = {
    "ols": "largest",
    "ols_debiased": "largest",
    "ridge": "all",
    "kss": "leave-out",
    "kss_observation": "leave-out",
    "correlated_ridge": "all",
}
WITH_EFFECTS = ("ols", "ridge", "correlated_ridge")
TABLE_3 = {
    "largest": ["ols", "ols_debiased", "ridge"],
    "leave-out": ["ols", "ols_debiased", "ridge", "kss"],
}


@dataclass(frozen=True, eq=False)
class Results:
    """`fits` and `skipped` (with the reason) are keyed by sample and method."""

    samples: dict[str, Panel]
    fits: dict[tuple[str, str], Fit | Decomposition]
    skipped: dict[tuple[str, str], str]

    @property
    def table(self) -> pd.DataFrame:
        rows = [_row(*key, self.samples[key[0]], result) for key, result in self.fits.items()]
        table = pd.DataFrame(rows)
        optional = table.columns[table.columns.get_loc("lambda_worker") :].drop("backend")
        table = table.astype(dict.fromkeys(optional, float) | {"draws": "Int64"})
        table.attrs["skipped"] = {", ".join(key): why for key, why in self.skipped.items()}
        return table


def decompose(
    panel: Panel,
    *,
    methods: Sequence[str] | str | None = None,
    sample: str | None = None,
    penalties: Penalties | None = None,
    tuning: str | None = None,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The results table: a row for each sample and method.

    By default, the seven rows of the paper's Table 3 and `correlated_ridge` on all rows; any that
    the data cannot support is left out, and `table.attrs["skipped"]` says why. Named `methods`
    run on `sample`, or else each on the widest sample on which it is defined.
    """
    return estimate(
        panel,
        methods=methods,
        sample=sample,
        penalties=penalties,
        tuning=tuning,
        exact=exact,
        draws=draws,
        seed=seed,
    ).table


def estimate(
    panel: Panel,
    *,
    methods: Sequence[str] | str | None = None,
    sample: str | None = None,
    penalties: Penalties | None = None,
    tuning: str | None = None,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> Results:
    """As `decompose`, keeping the samples and the fits."""
    rows = plan(methods, sample, penalties, tuning, Accuracy(exact, draws, seed))
    if penalties is None or methods is None:
        require_movers(panel)
    options: dict[str, Any] = {"exact": exact, "draws": draws, "seed": seed}
    estimators: dict[str, Any] = {
        "ols": ols,
        "ols_debiased": lambda rows: ols_debiased(rows, **options),
        "ridge": lambda rows: ridge(rows, penalties, tuning=tuning, **options),
        "kss": lambda rows: kss(rows, **options),
        "kss_observation": lambda rows: kss(rows, leave_out="observation", **options),
        "correlated_ridge": lambda rows: correlated_ridge(rows, **options),
    }
    results = Results({"all": panel}, {}, {})

    def rows_of(name: str) -> Panel:
        if name not in results.samples:
            results.samples[name] = SAMPLES[name](panel)
        require_two_firms(results.samples[name])
        return results.samples[name]

    for name, method in rows if exact else []:
        # These come last and need the most, so a refusal should not wait for the other rows.
        if method == "correlated_ridge":
            require_memory(2 * rows_of(name).firms, reml=True)
    for name, method in progress(rows, "Estimating"):
        if method == "correlated_ridge" and panel.observations > 10_000_000:
            influence.cache_clear()  # On a register this frees a gigabyte for the hungriest method.
        try:
            results.fits[name, method] = estimators[method](rows_of(name))
        except InputError as error:
            if methods is not None:
                raise
            results.skipped[name, method] = str(error)
    if not results.fits:
        raise InputError(next(iter(results.skipped.values())))
    return results


def plan(
    methods: Sequence[str] | str | None,
    sample: str | None,
    penalties: Penalties | None,
    tuning: str | None,
    accuracy: Accuracy,
) -> list[tuple[str, str]]:
    """The (sample, method) rows asked for. An option that none of them would use is refused."""
    check_tuning(penalties, tuning)
    if sample is not None and sample not in SAMPLES:
        raise InputError(f"The sample {sample!r} is unknown. Choose from {', '.join(SAMPLES)}.")
    if methods is not None:
        names = [
            name.strip() for name in (methods.split(",") if isinstance(methods, str) else methods)
        ]
        if unknown := [name for name in names or [""] if name not in WIDEST_SAMPLE]:
            choices = ", ".join(WIDEST_SAMPLE)
            raise InputError(f"The method {unknown[0]!r} is unknown. Choose from {choices}.")
        rows = [(sample or WIDEST_SAMPLE[name], name) for name in dict.fromkeys(names)]
    elif sample is not None:
        rows = [(sample, name) for name in [*TABLE_3.get(sample, ["ridge"]), "correlated_ridge"]]
    else:
        rows = [(name, method) for name in TABLE_3 for method in TABLE_3[name]]
        rows.append(("all", "correlated_ridge"))

    chosen = {method for _, method in rows}
    if (penalties is not None or tuning is not None) and "ridge" not in chosen:
        raise InputError(
            "Penalties and tuning apply to ridge alone. Add that method, or drop them."
        )
    if accuracy.draws and chosen <= {"ols", "ridge"} and tuning != "reml":
        raise InputError(
            "--draws has no effect on ols or ridge, which need no random probes. Drop it."
        )
    return rows


def _row(sample: str, method: str, panel: Panel, result: Fit | Decomposition) -> dict[str, Any]:
    split = result.decomposition if isinstance(result, Fit) else result
    penalties = result.penalties if isinstance(result, Fit) else None
    intervals = result.intervals if isinstance(result, CorrelatedFit) else None
    return {
        "sample": sample,
        "method": method,
        "observations": panel.observations,
        "workers": panel.workers,
        "firms": panel.firms,
        **split.to_series(),
        "lambda_worker": penalties and penalties.worker,
        "lambda_firm": penalties and penalties.firm,
        "backend": split.backend,
        "draws": split.draws,
        **{f"mc_se_{name}": getattr(split, f"mc_se_{name}") for name in COMPONENTS},
        **{
            f"{name}_{end}": None if intervals is None else intervals.loc[name, end]
            for name in SHARES
            for end in ("low", "high")
        },
    }
