"""The saved forms of models that are made of named parts: regenerative processes and fault trees.

Names may be numbers or tuples, which JSON's keys cannot, so mappings become lists.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import stoclib

from .._model import Model

Coder = Callable[[Any], Any]  # encodes or decodes a plain value or a model


def of_process(process: Any, encoded: Coder) -> dict[str, Any]:
    """Return the entries of a `RegenerativeProcess`."""

    def move(source: Any, goal: Any) -> dict[str, Any]:
        if isinstance(goal, dict):
            return {"from": _name(source), "chances": [[_name(name), chance] for name, chance in goal.items()]}
        return {"from": _name(source), "to": _name(goal)}

    return {
        "exponential": [[_name(source), _name(goal), rate] for source, goal, rate in process.exponential],
        "general": [
            {"distribution": _law(law, encoded), "moves": [move(*pair) for pair in moves.items()]}
            for law, moves in process.general
        ],
    }


def as_process(document: dict[str, Any], decoded: Coder) -> Any:
    """Undo `of_process`."""

    def goal(move: dict[str, Any]) -> Any:
        return _as_name(move["to"]) if "to" in move else {_as_name(name): chance for name, chance in move["chances"]}

    exponential = [(_as_name(source), _as_name(to), rate) for source, to, rate in document["exponential"]]
    general = [
        (_as_law(entry["distribution"], decoded), {_as_name(move["from"]): goal(move) for move in entry["moves"]})
        for entry in document["general"]
    ]
    return stoclib.RegenerativeProcess(exponential, general)


def of_tree(tree: Any, encoded: Coder) -> dict[str, Any]:
    """Return the entries of a `FaultTree`."""
    return {
        "gates": [[operator, _name(value), list(inputs)] for operator, value, inputs in tree._formula.gates],
        "components": [[_name(name), _law(component, encoded)] for name, component in tree.components.items()],
        "max_nodes": tree.max_nodes,
    }


def as_tree(document: dict[str, Any], decoded: Coder) -> Any:
    """Undo `of_tree`."""
    from ..reliability.trees.formula import Gate, nested

    if not document["gates"]:
        raise ValueError("it has no gates")
    tree = nested([Gate(*gate) for gate in document["gates"]])
    components = {_as_name(name): _as_law(component, decoded) for name, component in document["components"]}
    return stoclib.FaultTree(tree, components, max_nodes=document["max_nodes"])


def _name(name: Any) -> Any:
    if isinstance(name, tuple):
        return list(map(_name, name))
    if not isinstance(name, str | int | float | np.number | None):
        raise ValueError(f"the name {name!r} cannot be saved: use strings, numbers or tuples of them")
    return name.item() if isinstance(name, np.number) else name


def _as_name(name: Any) -> Any:
    return tuple(map(_as_name, name)) if isinstance(name, list) else name


def _law(law: Any, encoded: Coder) -> Any:
    if isinstance(law, Model | float):
        return encoded(law)
    from scipy import stats

    name = getattr(getattr(law, "dist", None), "name", None) or ""
    if type(getattr(stats, name, None)) is not type(getattr(law, "dist", law)):
        raise ValueError(
            f"{law!r} cannot be saved: use one of scipy.stats, frozen, or approximate_phase_type(...).model"
        )
    return {"type": "scipy.stats", "name": name, "args": encoded(law.args), "kwds": encoded(law.kwds)}


def _as_law(entry: Any, decoded: Coder) -> Any:
    if not isinstance(entry, dict) or entry["type"] != "scipy.stats":
        return decoded(entry)
    from scipy import stats

    if not isinstance(family := getattr(stats, entry["name"], None), stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"scipy.stats has no distribution {entry['name']!r}")
    return family(*decoded(entry["args"]), **decoded(entry["kwds"]))
