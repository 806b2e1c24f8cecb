"""What a comparison estimates in one group: each method, on one sample of the group's own rows.

That sample is the widest on which every method is defined, so that methods differ in nothing else.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Mask
from akmlib.data import Panel
from akmlib.disclosure import Behind, Parts, Profile, Rules
from akmlib.disclosure.check import REFUSED
from akmlib.errors import InputError, attempt
from akmlib.estimators.decomposition import COMPONENTS, SHARES, Decomposition, table_of
from akmlib.estimators.imputations import imputation_variance
from akmlib.estimators.leave_out.estimate import MatchOut, estimate_forms
from akmlib.estimators.leave_out.forms import Form, Group, outcome_variance
from akmlib.estimators.leave_out.standard_errors import errors_of, share_forms
from akmlib.estimators.leave_out.variance import sampling_variances
from akmlib.estimators.requirements import require_movers, require_one_large_part
from akmlib.estimators.results import Fit
from akmlib.estimators.workspace import Workspace
from akmlib.inference.methods import METHODS
from akmlib.inference.samples import SAMPLES, ols_effects
from akmlib.inference.splits import Split
from akmlib.inference.subgroups import corrected_parts, plug_in_parts, workforce_effects
from akmlib.inference.table import Request
from akmlib.linalg import Accuracy, Solver
from akmlib.notices import Notice
from akmlib.runtime.parallel import in_turn, run_all

Notices = dict[str | None, Sequence[Notice]]  # by method, with the sample's own under None

WITH_ERRORS = [*COMPONENTS, *SHARES, "correlation"]
# The methods that give any variance of the effects, and not only the three over all rows.
OF_ANY_VARIANCE = ["ols", "ridge", "kss"]
FEWEST_SHARED = 2
WITHHELD = Notice(
    "groups_withheld",
    "Some groups are withheld, and not named. Each is too close to another, or rests on "
    f"{REFUSED}.",
)


@dataclass(frozen=True)
class Question:
    """The methods that were `named`, if any were, ridge's `tuning`, and any other `parts`."""

    named: Sequence[str] | str | None = None
    tuning: str | None = None
    parts: str | None = None

    def __post_init__(self) -> None:
        others = [method for method in self.methods if method not in OF_ANY_VARIANCE]
        if self.parts not in (None, "between_within"):
            raise InputError(f"parts is {self.parts!r}. Give 'between_within', or leave it out.")
        if self.parts and others:
            raise InputError(
                f"The method {others[0]!r} gives no parts between and within firms. Choose from "
                f"{', '.join(OF_ANY_VARIANCE)}, or drop --parts."
            )

    @property
    def methods(self) -> list[str]:
        if self.named is None:
            return ["kss"]
        return [method for _, method in Request(methods=self.named).rows]

    @property
    def sample(self) -> str:
        return max((METHODS[method].sample for method in self.methods), key=list(SAMPLES).index)

    @property
    def at_same_firms(self) -> list[str]:
        """The methods whose differences are also taken at the firms that two groups share."""
        return [] if self.parts else [name for name in self.methods if name in OF_ANY_VARIANCE]


class Estimate(NamedTuple):
    """A group's numbers, and those at the firms that it shares with each of some others.

    Each frame has a row for each method. For the output check, `profiles` has the units' parts in
    each frame, and in the whole as None.
    """

    whole: pd.DataFrame
    at_firms_of: dict[Hashable, pd.DataFrame]
    firms: pd.Index
    notices: Notices
    profiles: dict[Hashable, list[Profile]]


def estimates(
    split: Split, question: Question, accuracy: Accuracy, rules: Rules
) -> tuple[dict[Hashable, Estimate], dict[Hashable, str]]:
    """Of the groups that have one, and the reason for each of the others."""
    names = list(split.spans)
    found: list[Any] = run_all(
        partial(_firms, split, question.sample), names, "Samples", threads=True
    )
    outcomes = dict(zip(names, found, strict=True))
    firms = {name: ids for name, ids in outcomes.items() if not isinstance(ids, str)}
    while firms:
        first, *later = firms
        tasks = [(first, {name: firms[name] for name in later})]
        tasks += [(name, {first: firms[first]}) for name in later]
        found = in_turn(partial(_estimate, split, question, accuracy, rules), tasks, "Groups")
        outcomes |= dict(zip(firms, found, strict=True))
        if isinstance(outcomes[first], Estimate):
            break
        del firms[first]  # the next group is then the first
    results = {name: own for name, own in outcomes.items() if isinstance(own, Estimate)}
    return results, {name: why for name, why in outcomes.items() if name not in results}


def _firms(split: Split, sample: str, name: Hashable) -> pd.Index | str:
    with attempt() as failure:
        own = split.linked(name, "all")
        if sample != "leave-out":  # whose lack has a message of its own
            require_movers(own)
        if sample != "all":
            require_one_large_part(own)
        return SAMPLES[sample](own).firm_ids
    return failure[0].reason


def _estimate(
    split: Split,
    question: Question,
    accuracy: Accuracy,
    rules: Rules,
    task: tuple[Hashable, dict[Hashable, pd.Index]],
) -> Estimate | str:
    """From the group's name, and the firms of those that it is compared with."""
    name, others = task
    with attempt() as failure:
        sample = split.sample(name, question.sample)
        workspace = Workspace(sample, Solver(sample.network, accuracy))
        sample, network = workspace.panel, workspace.network
        options = {"tuning": question.tuning, "standard_errors": not question.parts}
        fits = {method: METHODS[method].run(workspace, **options) for method in question.methods}
        effects = _effects(workspace, list(fits.values()))
        if not _is_allowed(sample, effects, question, rules):
            return WITHHELD
        whole, notices = _parts(workspace, fits) if question.parts else _components(fits)
        whole["sample"] = question.sample  # which may happen to be a narrower one too
        notices = {None: sample.control_fit.notices, **notices}

        at_firms_of = {}
        shown: dict[Hashable, Mask | None] = {None: None}
        own = {method: fits[method] for method in question.at_same_firms}
        for other, ids in others.items():
            firms = sample.firm_ids.isin(ids)
            rows = network.on_rows(firms[network.firm])
            if own and firms.sum() >= FEWEST_SHARED and rules.allow_part(sample, rows, effects):
                at_firms_of[other] = _at_firms(workspace, own, firms)
                shown[other] = rows

        if question.parts:
            # A firm's part in segregation is to its workforce as that in var φ is to its premium.
            effects += [x._replace(firm=workforce_effects(network, x.worker)) for x in effects]
        profiles = {
            other: [Profile.of(split.panel, sample, rows, each) for each in effects]
            for other, rows in shown.items()
            if not rules.are_off
        }
        return Estimate(whole, at_firms_of, sample.firm_ids, notices, profiles)
    return failure[0].reason


def _effects(workspace: Workspace, fits: list[Fit | Decomposition]) -> list[Behind]:
    """Those behind the results. The corrections' are OLS's."""
    effects = [
        Behind(
            fit.worker_effects.to_numpy(), fit.firm_effects.to_numpy(), fit.decomposition.var_firm
        )
        for fit in fits
        if isinstance(fit, Fit)
    ]
    if corrected := [fit.var_firm for fit in fits if isinstance(fit, Decomposition)]:
        effects.insert(0, ols_effects(workspace, min(corrected)))
    return effects


def _is_allowed(sample: Panel, effects: list[Behind], question: Question, rules: Rules) -> bool:
    """Of the five parts, only segregation is no number of the sample's decomposition."""
    of_parts = [partial(Parts.of_segregation, sample, each.worker) for each in effects]
    return rules.allow_rows(sample, None, effects) and (
        not question.parts or all(map(rules.allow, of_parts))
    )


def _components(fits: dict[str, Fit | Decomposition]) -> tuple[pd.DataFrame, Notices]:
    return table_of(list(fits.values())), {method: fit.notices for method, fit in fits.items()}


def _parts(
    workspace: Workspace, fits: dict[str, Fit | Decomposition]
) -> tuple[pd.DataFrame, Notices]:
    """A row for each method, of the five parts and their total, and each method's notices."""
    rows = []
    notices: Notices = {}
    for method, fit in fits.items():
        if isinstance(fit, Fit):
            origin, notices[method] = fit.decomposition.origin, fit.notices
            parts = plug_in_parts(fit)
            errors = pd.Series(np.nan, [*parts.index, "total"])
        else:
            found = corrected_parts(workspace, standard_errors=True)
            origin, notices[method] = fit.origin, found.attrs["notices"]
            total = estimate_forms(workspace, {"total": outcome_variance(workspace.panel)}, True)
            parts, errors = found["estimate"], pd.concat([found["se"], total["se"]])
        assert origin is not None
        rows.append({**origin._asdict(), **parts, "total": parts.sum(), **errors.add_prefix("se_")})
    return pd.DataFrame(rows), notices


def _at_firms(
    workspace: Workspace, fits: dict[str, Fit | Decomposition], firms: Mask
) -> pd.DataFrame:
    """Each method's components and shares over the rows at these firms, with any errors."""
    if firms.all():
        return table_of(list(fits.values()))
    rows = workspace.network.on_rows(firms[workspace.network.firm])
    found = [
        _plug_in_over(fit, rows) if isinstance(fit, Fit) else _kss_over(workspace, rows)
        for fit in fits.values()
    ]
    columns = ["var_outcome", *WITH_ERRORS, *(f"se_{name}" for name in WITH_ERRORS)]
    table = pd.DataFrame(found).reindex(columns=columns)
    return table.assign(method=list(fits), firms=firms.sum())


def _plug_in_over(fit: Fit, rows: Mask) -> pd.Series:
    panel, network = fit.panel, fit.panel.network
    worker = network.on_rows(fit.worker_effects.to_numpy()[network.worker])
    firm = network.on_rows(fit.firm_effects.to_numpy()[network.firm])
    weights = None if panel.weights is None else panel.weights[rows]
    return Decomposition.of(panel.outcome[rows], worker[rows], firm[rows], weights).to_series()


def _kss_over(workspace: Workspace, rows: Mask) -> pd.Series:
    forms = Group.of_rows(workspace.panel, rows).components()
    total = outcome_variance(workspace.panel, rows)
    split = _corrected(workspace, forms, total)

    def estimate(completed: Workspace) -> Floats:
        return _corrected(completed, forms, total).to_series()[WITH_ERRORS].to_numpy()

    with_shares = forms | share_forms(split, forms, total)
    variances = sampling_variances(workspace.once(MatchOut).smooth, list(with_shares.values()))
    errors = pd.Series(errors_of(split, dict(zip(with_shares, variances, strict=True))))
    errors = (errors[WITH_ERRORS] ** 2 + imputation_variance(workspace, estimate)) ** 0.5
    return pd.concat([split.to_series(), errors.add_prefix("se_")])


def _corrected(workspace: Workspace, forms: dict[str, Form], total: Form) -> Decomposition:
    found = estimate_forms(workspace, forms | {"var_outcome": total})
    values, probed = found.loc[COMPONENTS, ["estimate", "mc_se"]].to_numpy().T
    mc_se = None if np.isnan(probed).all() else probed
    return Decomposition.from_components(found["estimate"]["var_outcome"], values, None, mc_se)
