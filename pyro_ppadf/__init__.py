"""Read a hidden, moving state out of spike trains, in Pyro.

The public names are listed once, in ``__init__.pyi``. Each is imported at its first use, so that the
command line starts without torch.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
