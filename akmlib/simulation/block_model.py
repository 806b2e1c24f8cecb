"""The block model of the paper's §6.1, and wages on one draw of it."""

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.errors import InputError
from akmlib.network.block_model import BlockModel, EffectModel, Seed


@checked
def paper_design(
    c: float, firms: int, seed: Seed = 0, noise_variance: float = 3.0
) -> tuple[BlockModel, EffectModel]:
    """The synthetic design of the paper's simulations (§6.1).

    It has p firms, 3p workers, K = 5 types drawn at random on each side, and Pareto(2) firm sizes.
    The expected number of links between two types is c p / K if they are the same, and a tenth of
    that if not. Type k has a mean worker effect of k and a mean firm effect of 0.4 k, with
    variances of 2 and 1 around them.

    Parameters
    ----------
    c : float
        It scales the number of links. The paper uses 1 and 2.
    firms : int
        p, which must be 5 or more.
    seed : int or numpy.random.Generator, default 0
        For the types and the firms' sizes.
    noise_variance : float, default 3.0
        The variance of the noise, σ².

    Returns
    -------
    model : BlockModel
        Who works where.
    effects : EffectModel
        What they are paid.

    Raises
    ------
    InputError
        If a large c on few firms pushes a firm's link probability, about θc/3, above one. Capping
        or redrawing θ would silently change the design.

    Examples
    --------
    >>> from akmlib.simulation import paper_design
    >>> model, effects = paper_design(c=2, firms=500)
    >>> model
    BlockModel(1,500 workers, 500 firms, 5 by 5 types, 1,400 expected links)
    """
    types = 5
    mixing = 0.1
    if not 0 < c < np.inf:
        raise InputError(f"The density c is {c}. Give a positive number; the paper uses 1 and 2.")
    if firms < types:
        raise InputError(f"The number of firms is {firms}. Give a whole number, {types} or more.")
    rng = np.random.default_rng(seed)
    worker_types = rng.integers(types, size=3 * firms)
    firm_types = rng.integers(types, size=firms)
    size = 1 + rng.pareto(2.0, firms)
    theta = size / np.bincount(firm_types, size)[firm_types]
    affinity = c * firms / types * (mixing + (1 - mixing) * np.eye(types))
    try:
        model = BlockModel(worker_types, firm_types, theta, affinity)
    except InputError as error:
        raise InputError(
            f"This draw of the paper's design with c = {c:g} and {firms} firms is impossible. "
            f"{error} In this design, that means more firms or a lower c."
        ) from None
    levels = np.arange(types, dtype=float)
    return model, EffectModel(levels, 0.4 * levels, 2.0, 1.0, noise_variance)


def simulate(model: BlockModel, effects: EffectModel, seed: Seed = 0) -> pd.DataFrame:
    """y = μ_i + φ_j + u on one draw of the network: a row per link, with node numbers as IDs."""
    rng = np.random.default_rng(seed)
    network = model.draw(rng)
    worker_effects, firm_effects = effects.draw(model, rng)
    worker_part = worker_effects[network.worker]
    firm_part = firm_effects[network.firm]
    return pd.DataFrame(
        {
            "worker": network.worker,
            "firm": network.firm,
            "y": rng.normal(worker_part + firm_part, np.sqrt(effects.noise_variance)),
            "worker_effect": worker_part,
            "firm_effect": firm_part,
        }
    )
