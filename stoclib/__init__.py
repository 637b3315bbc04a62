"""Stable laws, Markov arrival processes, phase-type distributions and bivariate Markov chains on OpenCL.

The public names are listed in `__init__.pyi`. They are loaded on first use, so importing the package is quick and
touches no driver.
"""

from importlib import import_module as _import_module

import lazy_loader as _lazy_loader

from . import _moved

__version__ = "0.1.0"

_moved.install()

_ADAPTERS = ("jax", "numpyro", "pyro", "torch")  # left out of `__all__`, as each imports its framework
_public_name, _, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    return _import_module(f".{name}", __name__) if name in _ADAPTERS else _public_name(name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
