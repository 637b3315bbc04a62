"""The saved forms of models that are made of named parts: regenerative processes and fault trees.

A name may be a number or a tuple, which a JSON key cannot be, so mappings are saved as lists.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

import stoclib

from .._model import Model

Coder = Callable[[Any], Any]  # encodes or decodes a plain value or a model


def encode_process(process: Any, encoded: Coder) -> dict[str, Any]:
    """Return the JSON entries that describe a `RegenerativeProcess`."""

    def move(source: Any, target: Any) -> dict[str, Any]:
        if isinstance(target, dict):
            return {"from": _name(source), "chances": [[_name(name), chance] for name, chance in target.items()]}
        return {"from": _name(source), "to": _name(target)}

    return {
        "exponential": [[_name(source), _name(target), rate] for source, target, rate in process.exponential],
        "general": [
            {"distribution": _distribution(duration, encoded), "moves": [move(*pair) for pair in moves.items()]}
            for duration, moves in process.general
        ],
    }


def decode_process(document: dict[str, Any], decoded: Coder) -> Any:
    """Return the `RegenerativeProcess` that the entries from `encode_process` describe."""

    def target(move: dict[str, Any]) -> Any:
        return _as_name(move["to"]) if "to" in move else {_as_name(name): chance for name, chance in move["chances"]}

    exponential = [(_as_name(source), _as_name(to), rate) for source, to, rate in document["exponential"]]
    general = []
    for entry in document["general"]:
        duration = _as_distribution(entry["distribution"], decoded)
        general.append((duration, {_as_name(move["from"]): target(move) for move in entry["moves"]}))
    return stoclib.RegenerativeProcess(exponential, general)


def encode_tree(tree: Any, encoded: Coder) -> dict[str, Any]:
    """Return the JSON entries that describe a `FaultTree`."""
    from ..reliability.trees.expressions import Expression, as_rows

    rows, numbers = as_rows(tree.components.values())

    def component(value: Any) -> Any:
        if isinstance(value, Expression):
            return {"type": "expression", "row": numbers[value]}
        return None if value is None else _distribution(value, encoded)

    def argument(value: Any) -> Any:
        return value if isinstance(value, str | list) else _distribution(value, encoded)

    return {
        **({"expressions": [list(map(argument, row)) for row in rows]} if rows else {}),
        "gates": [[operator, _name(value), list(inputs)] for operator, value, inputs in tree._formula.gates],
        "components": [[_name(name), component(value)] for name, value in tree.components.items()],
        "max_nodes": tree.max_nodes,
        **({"gate_names": list(map(list, tree._formula.gate_names.items()))} if tree._formula.gate_names else {}),
        **({"time_unit": tree._time_unit} if tree._time_unit else {}),
    }


def decode_tree(document: dict[str, Any], decoded: Coder) -> Any:
    """Return the `FaultTree` that the entries from `encode_tree` describe."""
    from ..reliability.trees.expressions import from_rows
    from ..reliability.trees.formula import Gate, nested

    if not document["gates"]:
        raise ValueError("it has no gates")
    tree = nested([Gate(*gate) for gate in document["gates"]], dict(document.get("gate_names", [])))
    rows = [[_as_distribution(entry, decoded) for entry in row] for row in document.get("expressions", [])]
    expressions = dict(enumerate(from_rows(rows)))

    def component(value: Any) -> Any:
        is_expression = isinstance(value, dict) and value["type"] == "expression"
        return expressions[value["row"]] if is_expression else _as_distribution(value, decoded)

    components = {_as_name(name): component(value) for name, value in document["components"]}
    return stoclib.FaultTree(tree, components, max_nodes=document["max_nodes"])._timed_in(document.get("time_unit"))


def _name(name: Any) -> Any:
    if isinstance(name, tuple):
        return list(map(_name, name))
    if not isinstance(name, str | int | float | np.number | None):
        raise ValueError(f"the name {name!r} cannot be saved: use strings, numbers or tuples of them")
    return name.item() if isinstance(name, np.number) else name


def _as_name(name: Any) -> Any:
    return tuple(map(_as_name, name)) if isinstance(name, list) else name


def _distribution(value: Any, encoded: Coder) -> Any:
    """Return the saved form of a model, a number or a frozen SciPy distribution."""
    if isinstance(value, Model | float):
        return encoded(value)
    from scipy import stats

    name = getattr(getattr(value, "dist", None), "name", None) or ""
    if type(getattr(stats, name, None)) is not type(getattr(value, "dist", value)):
        raise ValueError(
            f"{value!r} cannot be saved: use one of scipy.stats, frozen, or approximate_phase_type(...).model"
        )
    return {"type": "scipy.stats", "name": name, "args": encoded(value.args), "kwds": encoded(value.kwds)}


def _as_distribution(entry: Any, decoded: Coder) -> Any:
    if not isinstance(entry, dict) or entry["type"] != "scipy.stats":
        return decoded(entry)
    from scipy import stats

    if not isinstance(family := getattr(stats, entry["name"], None), stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"scipy.stats has no distribution {entry['name']!r}")
    return family(*decoded(entry["args"]), **decoded(entry["kwds"]))
