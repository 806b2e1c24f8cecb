"""Questions put to the estimators: the results table, projections, subgroups and checks."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["diagnostics"])
