"""Bias-corrected variances of the effects, with standard errors (Kline, Saggio and Sølvsten 2020).

Write the model as y = Xβ + e, where X holds the workers, the firms and any controls, and the noise
e has covariance Ω. A target is a quadratic *form* θ = βᵀAβ, such as the variance of firm effects.
OLS gives β̂ = S⁻Xᵀy, with S = XᵀX, so the plug-in estimate is yᵀBy, with B = XS⁻AS⁻Xᵀ. It is too
large by tr(BΩ), and

    θ̂ = yᵀBy − tr(BΩ̂)

is unbiased if Ω̂ is. Every corrected number in akmlib is this, for some form and some Ω̂.

| Module | Its part |
| --- | --- |
| `regression` | X: outcomes to effects, and weights on effects back to weights on outcomes |
| `forms` | A: variances and covariances of the effects, which add and subtract |
| `left_out`, `noise` | Ω̂: what is left out at a time, and the estimate that results |
| `bias` | θ̂ |
| `smoothing`, `term_blocks`, `products`, `variance` | The sampling variance of θ̂ |
| `estimate` | All of these in one call: start here to add an estimator |
| `sums`, `ratios` | Weighted sums of the effects, which need no correction; a slope and an R² |
| `components`, `standard_errors` | KSS and debiased OLS, as users ask for them |
| `population` | What a sum varies by because other firms and workers could have been drawn |
| `lasting` | How far below KSS's estimate the worker variance may lie |
| `match_means` | KSS for many simulated outcomes at once |
| `eigenvalues`, `intervals` | Intervals where a bottleneck keeps θ̂ from being normal |
| `directions`, `unit_blocks` | What the controls add to leverages and to B |
"""
