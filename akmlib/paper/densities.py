"""The paper's figures of densities, with the corrected one added."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from akmlib.arrays import Floats
from akmlib.exhibits.figures import CORRECTED, POINTS
from akmlib.exhibits.style import STYLES, add_legend, new_figure, styled
from akmlib.inference.distribution.result import Distribution

TRUTH = {"label": "True", "facecolor": "0.88", "edgecolor": "black", "linewidth": 0.7}
REACH = 4  # standard deviations of the truth, each way

Densities = tuple[pd.DataFrame, Distribution]


@styled
def against_corrected(panels: Mapping[str, Densities], columns: int = 2) -> Figure:
    """The paper's density figures, with the corrected density added. Each unit counts once.

    Each title has a frame, with a column of effects for `truth` and for each method, and the
    corrected distribution. The axis fits the truth, so the tails of OLS may run off it.
    """
    rows = -(-len(panels) // columns)
    figure, all_axes = new_figure(rows, columns, height=2.7 if rows == 1 else 2.3)
    for (title, (effects, found)), axes in zip(panels.items(), all_axes, strict=False):
        truth = effects["truth"] - effects["truth"].mean()
        x = np.linspace(-REACH, REACH, POINTS) * truth.std()
        axes.fill_between(x, _kernel_density(truth, x), **TRUTH)
        for method, values in effects.drop(columns="truth").items():
            axes.plot(x, _kernel_density(values.dropna(), x), **STYLES[str(method)].line)
        axes.plot(x, found.density(x), **CORRECTED)
        axes.set(title=title, xlabel=f"{found.side.capitalize()} effect", ylabel="Density")
        axes.set(xlim=(x[0], x[-1]), ylim=(0, None))
    add_legend(figure)
    return figure


def _kernel_density(values: pd.Series, x: Floats) -> Floats:
    """Of the centred values, and by the same rule as in the paper's figures."""
    from statsmodels.nonparametric.kde import KDEUnivariate

    kernel = KDEUnivariate((values - values.mean()).to_numpy(copy=True)).fit()
    return np.interp(x, kernel.support, kernel.density, left=0, right=0)
