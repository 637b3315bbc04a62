"""Stable laws, Markov arrival processes, phase-type distributions and bivariate Markov chains on OpenCL.

The public names are listed in `__init__.pyi`. They are loaded on first use, so importing the package is quick and
touches no driver.
"""

import lazy_loader as _lazy_loader

__version__ = "0.1.0"

__getattr__, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
