"""Read the parts of one element: its children, and the constants in its attributes."""

import math

from ...fitting.messages import warn
from ..xml_elements import Element

_REMARKS = ("label", "attributes")  # these elements do not affect the model
_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def children(element: Element) -> list[Element]:
    """Return the children that matter to the model."""
    if element.text:
        element.refuse(f"holds the text {element.text!r}, where only elements may stand")
    return [child for child in element.children if child.tag not in _REMARKS]


def only_child(element: Element) -> Element:
    """Return the one formula or expression that an element holds."""
    found = children(element)
    if not found:
        element.refuse("is empty, and needs " + ("a formula" if element.tag == "define-gate" else "a value"))
    if len(found) > 1:
        found[1].refuse(f"follows another element, where <{element.tag}> takes only one")
    return found[0]


def check_empty(element: Element) -> None:
    """Refuse an element that has children."""
    for child in children(element):
        child.refuse(f"cannot stand inside <{element.tag}>")


def descendants(element: Element) -> list[Element]:
    """Return an element and all the elements inside it, without checking them."""
    found = [element]
    for each in found:
        found += each.children
    return found


def truth(element: Element) -> bool:
    """Return the value of a Boolean constant."""
    check_empty(element)
    text = element.attribute("value")
    if text.lower() not in _TRUTHS:
        element.refuse(f"must be true or false, not {text!r}")
    return _TRUTHS[text.lower()]


def number(element: Element) -> float:
    """Return the value of a numerical constant."""
    check_empty(element)
    text = element.attribute("value")
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        element.refuse(f"must have a finite number, with a decimal point, not {text!r}")
    return value


def whole_number(element: Element, name: str, lowest: int, highest: int) -> int:
    """Return an attribute that is an integer from `lowest` to `highest`."""
    text = element.attribute(name)
    if not (text.removeprefix("+").isdecimal() and lowest <= int(text) <= highest):
        element.refuse(f"needs a {name} from {lowest} to {highest}, not {text!r}")
    return int(text)


def assume(element: Element, assumption: str) -> None:
    """Warn that an element could be read in several ways, and say which was taken."""
    warn("ambiguous-model", f"{element} {assumption}")
