"""KSS on the full design as dense matrices over rows, sharing no code with akmlib."""

import numpy as np
import pandas as pd
from dense_algebra import dummies, panel_of, random_frame


def sample_of(seed, weighted=False, controls=None, **sizes):
    """A frame and its leave-out set. Some workers return to a firm, and the rows are shuffled.

    `trade` changes within matches, and `grade` goes with the job. The years' means are left in.
    """
    frame = random_frame(seed, **{"workers": 60, "firms": 7, "years": 5} | sizes)
    generator = np.random.default_rng(seed)
    frame["hours"] = generator.uniform(1, 4, len(frame))
    frame["trade"] = generator.integers(4, size=len(frame))
    frame["grade"] = generator.integers(3, size=(frame.worker.max() + 1, frame.firm.max() + 1))[
        frame.worker, frame.firm
    ]
    frame = frame.sample(frac=1, random_state=seed)
    options = {"weights": "hours" if weighted else None, "controls": controls}
    return frame, panel_of(frame, time="year", period_effects=False, **options).leave_out_set()


CONTROLS = "x + C(trade) + C(grade)"


def control_columns(frame, panel):
    """Those of `CONTROLS` if the panel has any, built by hand."""
    rows = frame.iloc[panel.position]
    if panel.controls is None:
        return np.empty((len(rows), 0))
    return np.column_stack([rows.x, dummies(rows.trade)[:, 1:], dummies(rows.grade)[:, 1:]])


class Rows:
    """Everything is times the root of a row's weight. `worker` and `firm` map y to the effects."""

    def __init__(self, panel, Z=None, by_match=True):
        rows = panel.to_frame()
        self.weight = rows.get("weight", pd.Series(1.0, rows.index)).to_numpy()
        self.root = root = np.sqrt(self.weight)
        self.W, self.F = dummies(rows.worker), dummies(rows.firm)
        Z = np.empty((len(rows), 0)) if Z is None else Z
        Z = Z - self.weight @ Z / len(rows)
        self.X = root[:, None] * np.hstack([self.W, self.F, Z])
        gain = np.linalg.pinv(self.X, rtol=1e-10)
        of_workers, of_firms, of_controls = np.split(gain, np.cumsum([panel.workers, panel.firms]))
        self.worker, self.firm = self.W @ of_workers, self.F @ of_firms
        self.M = np.eye(len(rows)) - self.X @ gain
        self.to_net = np.eye(len(rows)) - root[:, None] * Z @ of_controls
        self.raw = root * (panel.raw_outcome - np.average(panel.raw_outcome, weights=self.weight))
        self.y = self.to_net @ self.raw

        self.same_match = (self.W @ self.W.T) * (self.F @ self.F.T) > 0
        self.moves = self.same_match.sum(axis=1) < (self.W @ self.W.T).sum(axis=1)
        self.same_unit = self.same_match & (self.moves[:, None] & by_match) | np.eye(
            len(rows), dtype=bool
        )
        self.inflation = np.linalg.pinv(self.M * self.same_unit, rtol=1e-9, hermitian=True)
        self.noise = self.noise_from(self.inflation @ self.M @ self.y)

    def noise_from(self, misses):
        """y_g times the miss, and what netting γ̂ out of y takes from the mean of that product."""
        products = np.outer(self.y, misses) * self.same_unit
        products = (products + products.T) / 2
        taken = (np.eye(len(misses)) - self.to_net) @ products @ self.M @ self.inflation
        return products + taken * self.same_unit

    def refitted_noise(self):
        """The same, from refitting without each unit."""
        misses = np.empty(len(self.y))
        for out in np.unique(self.same_unit, axis=0):
            beta = np.linalg.lstsq(self.X[~out], self.raw[~out], rcond=1e-10)[0]
            misses[out] = self.raw[out] - self.X[out] @ beta
        return self.noise_from(misses)

    def covariance(self, left, right, rows=True):
        """The matrix B whose form in y is the covariance of two parts over some rows."""
        share = self.weight * rows / np.sum(self.weight * rows)
        product = (left - share @ left).T @ (share[:, None] * (right - share @ right))
        return (product + product.T) / 2

    def forms(self, rows=True):
        pairs = (self.worker, self.worker), (self.firm, self.firm), (self.worker, self.firm)
        return [self.covariance(*pair, rows) for pair in pairs]

    def corrected(self, B, noise=None):
        return self.raw @ B @ self.raw - np.sum(B * (self.noise if noise is None else noise))

    def net_variance(self, rows=True):
        """Corrected for the error in γ̂, but not for the noise itself."""
        plain = self.covariance(*[np.diag(1 / self.root)] * 2, rows)
        added = self.to_net.T @ plain @ self.to_net - plain
        return self.y @ plain @ self.y - np.sum(added * self.noise)

    def C(self, B):
        half = self.to_net.T @ (B * self.same_unit) @ self.inflation @ self.M
        return B - (half + half.T) / 2

    def variance(self, C, noise):
        """V̂, and its lower bound."""
        least = 2 * np.trace(C @ noise @ C @ noise)
        return 4 * self.raw @ C @ noise @ C @ self.raw - least, least
