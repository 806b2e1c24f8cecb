"""Questions put to the estimators: the results table, projections, subgroups and checks."""
