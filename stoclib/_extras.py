"""Optional dependencies."""

from importlib import import_module
from typing import Any


def optional(module: str, purpose: str, package: str | None = None) -> Any:
    """Import and return a module, or raise an ImportError that says how to install its `package`."""
    try:
        return import_module(module)
    except ImportError:
        package = package or module.partition(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from None
