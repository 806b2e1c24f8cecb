"""Leaving out a worker, by refitting dense matrices without them. It shares no code with akmlib."""

import numpy as np
from dense_algebra import dummies


class Careers:
    """`firm` and `worker` map y to each row's effects. `y` is net of the controls Z."""

    def __init__(self, rows, cells, weight=None, Z=None):
        self.weight = np.ones(len(rows)) if weight is None else np.asarray(weight, float)
        self.root = root = np.sqrt(self.weight)
        W, F = dummies(rows.worker), dummies(cells)
        Z = np.empty((len(rows), 0)) if Z is None else Z - np.average(Z, 0, self.weight)
        self.X = X = root[:, None] * np.hstack([W, F, Z])
        gain = np.linalg.pinv(X, rtol=1e-10)
        of_workers, of_firms, of_controls = np.split(gain, np.cumsum([W.shape[1], F.shape[1]]))
        self.worker, self.firm = W @ of_workers, F @ of_firms
        self.raw = root * (rows.y - np.average(rows.y, weights=self.weight)).to_numpy()
        self.y = self.raw - root * (Z @ of_controls @ self.raw)

        self.same = W @ W.T
        self.to_mean = self.same * np.outer(root, root) / (self.same @ self.weight)
        self.M = np.eye(len(rows)) - X @ gain
        self.misses = np.empty(len(rows))
        for out in W.T > 0:
            beta = np.linalg.lstsq(X[~out], self.raw[~out], rcond=1e-10)[0]
            self.misses[out] = self.raw[out] - X[out] @ beta
        self.misses -= self.to_mean @ self.misses

    def form(self, left, right, weight):
        share = weight / weight.sum()
        return (left - share @ left).T @ (share[:, None] * (right - share @ right))

    def corrected(self, B):
        """The right-hand factor of B must be a firm's effect, unless both are a worker's."""
        within = np.eye(len(B)) - self.to_mean
        B = B - within @ (B - B.T) @ within / 2
        return self.raw @ B @ self.raw - self.y @ (B * self.same) @ self.misses

    def components(self, rows=True):
        weight = self.weight * rows
        of_worker = self.form(self.worker, self.worker, weight)
        # The noise of a worker's mean is that of independent rows.
        share = self.to_mean.diagonal()
        of_means = self.same @ (share / (1 - share) * self.y * self.misses)
        doubled = self.y + self.to_mean @ self.y
        noise = np.outer(doubled, self.misses) * self.same + of_means[:, None] * self.to_mean
        return [
            self.raw @ of_worker @ self.raw - np.sum(of_worker * noise),
            self.corrected(self.form(self.firm, self.firm, weight)),
            self.corrected(self.form(self.worker, self.firm, weight)),
        ]

    def variance(self, B, mean, noise):
        """The true one of the corrected form, for normal noise and no controls."""
        inflation = np.linalg.pinv(self.M * self.same, rtol=1e-9, hermitian=True)
        C = B - (B * self.same) @ inflation @ self.M
        C = (C + C.T) / 2
        return 4 * mean @ C @ noise @ C @ mean + 2 * np.sum((C @ noise) * (noise @ C))
