"""Premiums that drift:  y = μ_i + ψ_jt + noise  (Lachowska, Mas, Saggio and Woodbury 2023).

Firm j has an effect in each period t. One job then spans several effects, so leaving out a row or
a match would leave its noise in the other rows. Every correction here leaves out a whole worker.

`estimate` finds the sample, `moments` corrects its variances, and `result` shows them.
"""
