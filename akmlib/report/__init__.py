"""What leaves with a user: the report and the effects files.

`findings` estimates all that the report says, `answer` judges it, and `templates/` words it.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
