"""Read fault trees in the Open-PSA Model Exchange Format."""

import math
from graphlib import CycleError, TopologicalSorter
from typing import Any

from .. import _limits
from ..phase_type.distribution import PhaseType
from ..reliability.trees.formula import listed
from ..reliability.trees.tree import FaultTree
from .source import opened
from .xml_elements import Element, root_of

_CONTAINERS = ("define-fault-tree", "model-data")
_EVENTS = ("define-gate", "define-basic-event", "define-house-event")
_REFERENCES = ("event", "gate", "basic-event", "house-event")
_REMARKS = ("label", "attributes")  # these elements do not affect the model
_CONNECTIVES = ("and", "or", "atleast", "not", "xor", "nand", "nor", "iff", "imply")
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}
_TIME_UNITS = {"hours": "hours", "hours-1": "hours", "years": "years", "years-1": "years", "fit": "fit"}
_SUPPORTED = (
    "is not supported: only gates, basic and house events, parameters, and constant, exponential and Weibull "
    "distributions are"
)


def read_fault_tree(path: Any, top: str | None = None, *, max_nodes: int = _limits.TREE_NODES) -> FaultTree:
    """Read a fault tree from an Open-PSA file, plain or compressed.

    Parameters
    ----------
    path : path-like or file
        The file. :ref:`open-psa` says what it may hold.
    top : str, optional
        The gate of the top event. By default it is the only gate that is not an input of another.
    max_nodes : int
        The most nodes that the binary decision diagram may use while it is built.

    Returns
    -------
    FaultTree
        The tree. Its lifetime distributions have the file's unit of time.

    Raises
    ------
    ValueError
        If the file holds anything that is not supported. The message names the element and its line.
    OSError
        If it cannot be read.

    Examples
    --------
    >>> from pathlib import Path
    >>> import stoclib
    >>> _ = Path("tree.xml").write_text('''<opsa-mef><define-fault-tree name="plant">
    ...   <define-gate name="top"><and><basic-event name="a"/><basic-event name="b"/></and></define-gate>
    ...   <define-basic-event name="a"><float value="0.1"/></define-basic-event>
    ...   <define-basic-event name="b"><float value="0.2"/></define-basic-event>
    ... </define-fault-tree></opsa-mef>''')
    >>> print(f"{stoclib.read_fault_tree('tree.xml').probability():.4f}")
    0.0200
    """
    try:
        with opened(path) as file:
            model = _Document(root_of(file))
        return FaultTree(*model.tree(top), max_nodes=max_nodes)
    except RecursionError:
        raise ValueError(f"{path}: its elements or its parameters are nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{getattr(path, 'name', path) if hasattr(path, 'read') else path}: {error}") from None


class _Document:
    """The definitions of a file. All are checked, whether the top event needs them or not."""

    def __init__(self, root: Element) -> None:
        if root.tag != "opsa-mef":
            root.refuse("is not <opsa-mef>, so this is not an Open-PSA file")
        self._events: dict[str, Element] = {}
        self._parameters: dict[str, Element] = {}
        self._tree_names: set[str] = set()
        self._time_unit: str | None = None
        self._collect(root)
        for parameter in self._parameters.values():
            self._value(_only_child(parameter), (parameter,))
        self._components = {name: self._component(one) for name, one in self._defined("define-basic-event").items()}

    def tree(self, top: str | None) -> tuple[Any, dict[str, Any]]:
        """Return the formula of the gate `top`, and the components under it. By default `top` is the unused gate."""
        gates = self._defined("define-gate")
        inputs = {name: self._references(_only_child(gate)) for name, gate in gates.items()}
        parts: dict[str, Any] = {name: name for name in self._components}
        parts |= {name: _house_state(house) for name, house in self._defined("define-house-event").items()}
        try:
            order = [name for name in TopologicalSorter(inputs).static_order() if name in gates]
        except CycleError as error:
            raise ValueError(f"the gates form a cycle: {' <- '.join(error.args[1])}") from None
        for name in order:
            parts[name] = self._formula(_only_child(gates[name]), parts)

        top = _top_gate(top, inputs)
        needed = {top}
        for name in reversed(order):
            if name in needed:
                needed.update(inputs[name])
        return parts[top], {name: component for name, component in self._components.items() if name in needed}

    def _collect(self, container: Element) -> None:
        for element in _children(container):
            if element.tag in _CONTAINERS and container.tag == "opsa-mef":
                self._tree_names.add(element.attributes.get("name", ""))
                self._collect(element)
            elif element.tag in (*_EVENTS, "define-parameter"):
                definitions = self._events if element.tag in _EVENTS else self._parameters
                earlier = definitions.setdefault(element.attribute("name"), element)
                if earlier is not element:
                    element.refuse(f"has a name that line {earlier.line} defines too")
            else:
                element.refuse(_SUPPORTED)

    def _defined(self, tag: str) -> dict[str, Element]:
        return {name: element for name, element in self._events.items() if element.tag == tag}

    def _name(self, reference: Element, definitions: dict[str, Element]) -> str:
        """Return the defined name that a reference points to. The reference may have the form "tree.name"."""
        _check_empty(reference)
        name = reference.attribute("name")
        tree_name, _, local_name = name.partition(".")
        if name not in definitions and tree_name in self._tree_names:
            name = local_name
        if name not in definitions:
            reference.refuse("is not defined")
        kind = reference.attributes.get("type", reference.tag)
        if kind != "event" and definitions[name].tag != f"define-{kind}":
            reference.refuse(f"is defined as another kind of event, on {definitions[name]}")
        return name

    def _references(self, formula: Element) -> list[str]:
        if formula.tag in _REFERENCES:
            return [self._name(formula, self._events)]
        if formula.tag not in (*_CONNECTIVES, "constant"):
            formula.refuse(_SUPPORTED)
        return [name for child in _children(formula) for name in self._references(child)]

    def _formula(self, element: Element, parts: dict[str, Any]) -> Any:
        if element.tag in _REFERENCES:
            return parts[self._name(element, self._events)]
        if element.tag == "constant":
            return _truth(element)
        inputs = [self._formula(child, parts) for child in _children(element)]
        wanted = {"not": 1, "iff": 2, "imply": 2}.get(element.tag, max(len(inputs), 1))
        if len(inputs) != wanted:
            element.refuse(f"has {len(inputs)} inputs, and needs {wanted}")
        match element.tag:
            case "atleast":
                least = element.attribute("min")
                if not (least.isdecimal() and 1 <= int(least) <= len(inputs)):
                    element.refuse(f"needs a min from 1 to {len(inputs)}, not {least!r}")
                return "atleast", int(least), *inputs
            case "nand" | "nor":
                return "not", (element.tag.removeprefix("n"), *inputs)
            case "iff":
                return "not", ("xor", *inputs)
            case "imply":
                return "or", ("not", inputs[0]), inputs[1]
        return element.tag, *inputs

    def _component(self, definition: Element) -> Any:
        value = self._value(_only_child(definition), ())
        if value is None:
            definition.refuse("has the mission time in place of a probability")
        if isinstance(value, float) and not 0 <= value <= 1:
            definition.refuse(f"must have a probability in [0, 1], not {value:g}")
        return value

    def _value(self, element: Element, within: tuple[Element, ...]) -> Any:
        """Evaluate an expression to a number, a distribution, or None for the mission time.

        `within` holds the parameters that are being evaluated, so that a circular definition is found.
        """
        self._note_unit(within[-1] if within else element)
        self._note_unit(element)
        match element.tag:
            case "float" | "int":
                return _number(element)
            case "bool":
                return float(_truth(element))
            case "system-mission-time":
                _check_empty(element)
                return None
            case "parameter":
                definition = self._parameters[self._name(element, self._parameters)]
                if definition in within:
                    element.refuse("is defined by itself")
                return self._value(_only_child(definition), (*within, definition))
            case "exponential" | "Weibull":
                return _lifetime(element, [self._value(child, within) for child in _children(element)])
        raise ValueError(f"{element} {_SUPPORTED}")

    def _note_unit(self, element: Element) -> None:
        unit = _TIME_UNITS.get(element.attributes.get("unit", ""))
        if unit and self._time_unit not in (None, unit):
            element.refuse(f"is in {unit}, but others are in {self._time_unit}: units are not converted")
        self._time_unit = unit or self._time_unit


def _lifetime(element: Element, arguments: list[Any]) -> Any:
    """Return a lifetime distribution. If the last argument is a fixed time, return the probability of failure by it."""
    names = ["rate", "time"] if element.tag == "exponential" else ["scale", "shape", "shift", "time"]
    if len(arguments) != len(names):
        element.refuse(f"has {len(arguments)} arguments, and needs {len(names)}: {', '.join(names)}")
    for name, value in zip(names, arguments, strict=True):
        is_valid = isinstance(value, float) and (value > 0 if name in ("scale", "shape") else value >= 0)
        if not is_valid and (name, value) != ("time", None):
            element.refuse(f"needs a number for its {name}, {'above 0' if name in ('scale', 'shape') else '0 or more'}")
    *parameters, time = arguments
    if element.tag == "exponential":
        (rate,) = parameters
        return PhaseType([1], [[-rate]]) if time is None and rate else -math.expm1(-rate * (time or 0.0))
    from scipy import stats

    scale, shape, shift = parameters
    weibull = stats.weibull_min(shape, loc=shift, scale=scale)
    return weibull if time is None else float(weibull.cdf(time))


def _top_gate(top: str | None, inputs: dict[str, list[str]]) -> str:
    used = {name for names in inputs.values() for name in names}
    unused = [name for name in inputs if name not in used]
    if not unused:
        raise ValueError("it defines no gate")
    if top is None and len(unused) > 1:
        raise ValueError(f"it has several top gates, {listed(unused)}: choose one with top= (--top)")
    if top is not None and top not in inputs:
        raise ValueError(f"it has no gate {top!r}; those at the top are {listed(unused)}")
    return top or unused[0]


def _children(element: Element) -> list[Element]:
    if element.text:
        element.refuse(f"holds the text {element.text!r}, where only elements may stand")
    return [child for child in element.children if child.tag not in _REMARKS]


def _only_child(definition: Element) -> Element:
    children = _children(definition)
    if not children:
        definition.refuse("is empty, and needs " + ("a formula" if definition.tag == "define-gate" else "a value"))
    if len(children) > 1:
        children[1].refuse(f"follows another element, where <{definition.tag}> takes only one")
    return children[0]


def _check_empty(element: Element) -> None:
    for child in _children(element):
        child.refuse(f"cannot stand inside <{element.tag}>")


def _house_state(definition: Element) -> bool:
    if not _children(definition):
        return False
    constant = _only_child(definition)
    if constant.tag not in ("constant", "bool"):
        constant.refuse("cannot stand in a house event, which takes <constant>")
    return _truth(constant)


def _truth(element: Element) -> bool:
    _check_empty(element)
    text = element.attribute("value")
    if text.lower() not in _TRUTHS:
        element.refuse(f"must be true or false, not {text!r}")
    return _TRUTHS[text.lower()]


def _number(element: Element) -> float:
    _check_empty(element)
    text = element.attribute("value")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        element.refuse(f"must have a finite number, with a decimal point, not {text!r}")
    return number
