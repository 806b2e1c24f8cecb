"""From a raw file of employment spells to the estimation sample of the paper's §6.2."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from akmlib.data.files import FileOptions
from akmlib.data.identifiers import identifiers
from akmlib.data.numbers import numbers
from akmlib.data.source import Asked, FileSource
from akmlib.errors import InputError
from akmlib.notices import log

NUMBERS = ["year", "age", "tenure", "days", "earnings"]
CODES = ["sector", "status", "employer", "working_time"]


@dataclass(frozen=True)
class Selection:
    """Who stays in the sample. Codes are separated by commas; the limits are the paper's."""

    agriculture: str = "agriculture"
    salaried: str = "salaried"
    private: str = "private"
    full_time: str = "full"
    first_year: int = 1995
    last_year: int = 2001
    age_limit: float = 55
    worker_spells: int = 5
    firm_spells: int = 50
    trim: float = 0.001

    def __post_init__(self) -> None:
        if not 0 <= self.trim < 0.5:
            raise InputError(f"`trim` is {self.trim}. Give each tail's share, such as 0.001.")


def read_spells(path: str, columns: Mapping[str, str]) -> pd.DataFrame:
    """The file's `columns` (our name: its name) under our names. An empty name skips a code."""
    used = {role: name for role, name in columns.items() if name or role not in CODES}
    names = list(dict.fromkeys(used.values()))
    asked = Asked(names, [used[role] for role in NUMBERS])
    table = FileSource.of(path, FileOptions(), names).read(asked)
    frame = {
        role: numbers(table[name])
        if role in NUMBERS
        else identifiers(table[name], table.notices).series()
        for role, name in used.items()
    }
    log(table.notices)
    return pd.DataFrame(frame)


def select_spells(raw: pd.DataFrame, rules: Selection) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The spells that pass every filter, with their `log_wage` a day, and what each step leaves."""
    worker, firm = pd.factorize(raw["worker"])[0] + 1, pd.factorize(raw["firm"])[0] + 1
    kept, steps = np.ones(len(raw), bool), {}

    def keep(step: str, passes: pd.Series | np.ndarray) -> None:
        before = kept.sum()
        kept[~np.asarray(passes, bool)] = False
        if not kept.any():
            raise InputError(f"No spell is left after the step '{step}'. Relax that filter.")
        workers, firms = (np.count_nonzero(np.bincount(ids[kept])[1:]) for ids in (worker, firm))
        steps[step] = before - kept.sum(), kept.sum(), workers, firms

    keep("raw file", kept)
    complete = raw[NUMBERS].astype(float).abs().lt(np.inf).all(axis=1)
    keep("no value missing", complete & raw.filter(["worker", "firm", *CODES]).notna().all(axis=1))
    keep("positive earnings and days", (raw["earnings"] > 0) & (raw["days"] > 0))
    years = rules.first_year, rules.last_year
    keep("years {} to {}".format(*years), raw["year"].between(*years))
    for step, column, codes, wanted in (
        ("not agriculture", "sector", rules.agriculture, False),
        ("salaried", "status", rules.salaried, True),
        ("private sector", "employer", rules.private, True),
        ("full time", "working_time", rules.full_time, True),
    ):
        if column in raw:
            keep(step, _has_code(raw[column], codes) == wanted)
    keep(f"younger than {rules.age_limit:g}", raw["age"] < rules.age_limit)
    # Workers go first: the paper's mean worker degree, 4.76, is below its own limit of 5.
    for unit, ids, limit in (
        ("workers", worker, rules.worker_spells),
        ("firms", firm, rules.firm_spells),
    ):
        keep(f"{unit} with {limit} spells or more", np.bincount(ids, kept)[ids] >= limit)
    wage = raw["earnings"] / raw["days"]
    low, high = wage[kept].quantile([rules.trim, 1 - rules.trim])
    keep(f"daily wage outside the {100 * rules.trim:g}% tails", wage.between(low, high))
    table = pd.DataFrame(steps, ["dropped", "spells", "workers", "firms"]).T.rename_axis("step")
    return raw[kept].assign(log_wage=np.log(wage[kept])), table


def first_step(spells: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """ln w = b₀ + b₁ tenure + b₂ age + b₃ age² + y by OLS: the spells with y, and the b's."""
    from statsmodels.api import OLS

    design = spells[["tenure", "age"]].assign(age_squared=spells["age"] ** 2, constant=1)
    fit = OLS(spells["log_wage"], design.astype(float)).fit(
        cov_type="cluster", cov_kwds={"groups": pd.factorize(spells["worker"])[0]}
    )
    table = pd.DataFrame({"coefficient": fit.params, "standard error": fit.bse})
    return spells.assign(y=fit.resid), table.rename_axis("term")


def _has_code(column: pd.Series, codes: str) -> np.ndarray:
    """A list that matches nothing is far more often a slip than a file that needs no filter."""
    position, values = pd.factorize(column)
    listed = values.astype(str).str.strip().isin([code.strip() for code in str(codes).split(",")])
    if not listed.any():
        raise InputError(
            f"No spell has the {column.name} code '{codes}'. Use the file's codes (it has "
            f"{', '.join(map(str, values[:10]))}), or leave that column's name empty to skip it."
        )
    return listed[position] & (position >= 0)
