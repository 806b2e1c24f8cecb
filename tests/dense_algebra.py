"""The estimators written out on N × (n + p) matrices, sharing no code with the library."""

import numpy as np
import pandas as pd

import akmlib as akm


def random_frame(seed, workers=40, firms=6, years=4, moving=0.35):
    """A synthetic unbalanced panel with sorting, match effects and uneven noise."""
    rng = np.random.default_rng(seed)
    premium, rows = rng.normal(size=firms), []
    for worker in range(workers):
        firm = rng.integers(firms)
        ability, match = rng.normal() + 0.5 * premium[firm], 0.4 * rng.normal()
        for year in range(rng.integers(1, years + 1)):
            if year and rng.random() < moving:
                firm, match = rng.integers(firms), 0.4 * rng.normal()
            y = 3 + ability + premium[firm] + match + rng.normal() * rng.uniform(0.3, 1)
            rows.append((worker, firm, 2000 + year, y, rng.normal() + ability))
    return pd.DataFrame(rows, columns=["worker", "firm", "year", "y", "x"])


def panel_of(frame, **options):
    return akm.Panel.from_frame(frame, worker="worker", firm="firm", outcome="y", **options)


def triple(result):
    split = getattr(result, "decomposition", result)
    return np.array([split.var_worker, split.var_firm, split.cov])


def dummies(column):
    return pd.get_dummies(column).to_numpy(float)


class Dense:
    def __init__(self, panel):
        rows = panel.to_frame()
        self.W, self.F, self.y = dummies(rows.worker), dummies(rows.firm), rows.outcome.to_numpy()
        self.X, self.n = np.hstack([self.W, self.F]), self.W.shape[1]
        self.same_match = (self.W @ self.W.T) * (self.F @ self.F.T)
        worker, firm = np.hstack([self.W, 0 * self.F]), np.hstack([0 * self.W, self.F])
        worker, firm = worker - worker.mean(axis=0), firm - firm.mean(axis=0)
        cross = (worker.T @ firm + firm.T @ worker) / 2
        self.forms = np.array([worker.T @ worker, firm.T @ firm, cross]) / len(self.y)

    def components(self, beta):
        return self.forms @ beta @ beta

    def ridge(self, worker, firm):
        penalty = np.where(np.arange(self.X.shape[1]) < self.n, worker, firm)
        stacked = np.vstack([self.X, np.diag(np.sqrt(penalty))])
        return np.linalg.lstsq(stacked, np.append(self.y - self.y.mean(), 0 * penalty))[0]

    def corrected(self, method):
        """Leave-out residuals come from refitting without the rows, not from leverages."""
        X, y = self.X, self.y - self.y.mean()
        weights = np.linalg.pinv(X, rtol=1e-10)
        residual = y - X @ weights @ y
        noise = np.full(len(y), residual @ residual / (len(y) - X.shape[1] + 1))
        for i in range(len(y) if method != "ols_debiased" else 0):
            out = self.same_match[i] > 0 if method == "kss" else np.arange(len(y)) == i
            if out.sum() == self.W[:, self.W[i].argmax()].sum():
                noise[i] = y[out].var(ddof=1)
            else:
                miss = y[out] - X[out] @ np.linalg.lstsq(X[~out], y[~out], rcond=1e-10)[0]
                noise[i] = out.sum() * y[out].mean() * miss.mean()
        return self.components(weights @ y) - np.einsum(
            "ai,kab,bi,i->k", weights, self.forms, weights, noise, optimize=True
        )

    def prior(self, v):
        """The covariance of (μ, φ) in the correlated model, and that of the outcomes."""
        shares = self.W.T @ self.F / self.W.sum(axis=0)[:, None]
        own = np.where(shares.max(axis=1) < 1, v.get("mover", v["worker"]), v["worker"])
        worker = np.diag(own) + v.get("workforce", 0) * shares @ shares.T
        cross = v.get("sorting", 0) * shares
        prior = np.block([[worker, cross], [cross.T, v["firm"] * np.eye(self.F.shape[1])]])
        noise = v.get("match", 0) * self.same_match + v["noise"] * np.eye(len(self.y))
        return prior, self.X @ prior @ self.X.T + noise

    def projection(self, v):
        inverse = np.linalg.inv(self.prior(v)[1])
        return inverse - np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()

    def deviance(self, v):
        covariance = self.prior(v)[1]
        level = np.log(np.linalg.inv(covariance).sum())
        return np.linalg.slogdet(covariance)[1] + level + self.y @ self.projection(v) @ self.y

    def posterior(self, v):
        prior = self.prior(v)[0]
        gain = prior @ self.X.T @ self.projection(v)
        return gain @ self.y, prior - gain @ self.X @ prior
