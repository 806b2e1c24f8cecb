"""Bias-corrected variances of the effects, with standard errors (Kline, Saggio and Sølvsten 2020).

Write the model as y = Xβ + e, where X holds the workers, the firms and any controls, and the noise
e has covariance Ω. A target is a quadratic *form* θ = βᵀAβ, such as the variance of firm effects.
OLS gives β̂ = S⁻Xᵀy, with S = XᵀX, so the plug-in estimate is yᵀBy, with B = XS⁻AS⁻Xᵀ. It is too
large by tr(BΩ), and

    θ̂ = yᵀBy − tr(BΩ̂)

is unbiased if Ω̂ is. Every corrected number in akmlib is this, for some form and some Ω̂.

The modules make one argument, in this order:

| Module | Its step |
| --- | --- |
| `regression` | X: outcomes to effects, and weights on effects back to weights on outcomes |
| `within` | What the rows add to their matches' means, which are all that pooled KSS holds |
| `forms` | A: variances and covariances of the effects, which add and subtract |
| `units` | What is left out at a time, and how far the other rows then miss it |
| `smoothing` | Ω̃: the noise averaged over similar units, for the standard errors of variances |
| `noise` | Ω̂: the unbiased estimate of the noise, which all corrections use |
| `bias` | θ̂ |
| `variance`, `products`, `within_variance` | The sampling variance of θ̂ |
| `lasting` | How far noise that lasts may raise the worker variance |
| `careers`, `career_noise`, `career_variance` | Ω̂, Ω̃ and the variance with workers left out |
| `sampling` | Either kind of variance, under one name |
| `first_steps` | What the periods' means and a first step add to the variance of a raw term |
| `bottlenecks` | When θ̂ is not normal, and its interval then |
| `standard_errors`, `components` | KSS and debiased OLS, as users ask for them |
| `estimate` | θ̂ and its standard error for any form: start here to add an estimator |
| `sums`, `ratios` | Weighted sums of the effects, with clustering and tests; a slope and an R² |
"""
