"""A frame becomes a table or a figure. Plot functions return figures; `Exhibits` writes them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
