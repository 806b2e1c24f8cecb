"""What only the notebooks use: the paper's published numbers, its experiment, and their figures."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
