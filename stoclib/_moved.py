"""Users' pickles name the modules that defined their classes and functions at the time. Those names stay importable."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From a former module to the one that has its names now. A former package is here only as the parent of its modules.
_MOVED = {
    "stoclib.counts": "stoclib.arrivals.counts",
    "stoclib.counts.data": "stoclib.arrivals.counts.data",
    "stoclib.many": "stoclib.fitting",
    "stoclib.many.fit": "stoclib.fitting.many",
    "stoclib.reliability.detection": "stoclib.reliability.growth.detection_time",
    "stoclib.reliability.forecast": "stoclib.reliability.growth.forecast",
    "stoclib.reliability.software": "stoclib.reliability.growth.software",
    "stoclib.reliability.software_fit": "stoclib.reliability.growth.fit",
    "stoclib.traffic": "stoclib.queues.traffic",
    "stoclib.traffic.fit": "stoclib.queues.traffic.fit",
    "stoclib.trees": "stoclib.reliability.trees",
    "stoclib.trees.tree": "stoclib.reliability.trees.tree",
    "stoclib.uncertainty": "stoclib.fitting.uncertainty",
    "stoclib.uncertainty.bootstrap": "stoclib.fitting.uncertainty.bootstrap",
    "stoclib.uncertainty.diagnosis": "stoclib.fitting.uncertainty.diagnosis",
}


class MovedModules(MetaPathFinder, Loader):
    """Imports a former module as an empty one, which looks up every name in its successor."""

    def find_spec(self, name: str, path: Any, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        successor = import_module(_MOVED[module.__name__])
        vars(module)["__getattr__"] = lambda name: getattr(successor, name)


def install() -> None:
    """Let Python ask for the former modules, after it has found no file."""
    sys.meta_path.append(MovedModules())
