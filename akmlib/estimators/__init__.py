"""The estimators: OLS and ridge here, the corrections in `leave_out`, and `correlated` ridge."""
