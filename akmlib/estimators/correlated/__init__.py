"""Correlated ridge: a random-effects model of wages, and its posterior. This project's extension.

The mean outcome of worker i at firm j is

    ȳ_ij = m + μ_i + φ_j + e_ij,        μ_i = u_i + Σ_j s_ij a_j + x_iᵀγ

φ is the firm's premium and a the quality of its workforce. s_ij is the share of the worker's time
at the firm, x describes their career, and u is their own part. e is the match's error: its mean
noise and, for a mover, the match effect. No data can tell a stayer's match effect from their u, so
u includes it. All are normal, and θ lists their variances.

The modules make one argument, in this order:

| Module | Its step |
| --- | --- |
| `data`, `markets` | What is measured first: the matches, their noise, and groups of linked firms |
| `design` | What is assumed of (φ, a), of u and of e |
| `model` | Given θ, the effects' posterior mean solves a ridge problem |
| `reml` | θ is fitted by restricted maximum likelihood |
| `posterior` | The effects, and the variance components with what shrinking takes from them |
| `selection` | Which terms a panel can support |
| `intervals` | The components' uncertainty, with that of θ |
| `fit` | The result, as users ask for it |
| `comparison` | A test of the model against KSS |

`ridge_tuning` lends REML to plain ridge.
"""
