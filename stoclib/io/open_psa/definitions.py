"""Collect a model's definitions, and find the one that a name or a path refers to."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

from ..xml_elements import Element
from .syntax import assume, check_empty, children

Scope: TypeAlias = tuple[str, ...]  # the names of the containers around an element, from the outside in

_KINDS = {f"define-{kind}": kind for kind in ("gate", "basic-event", "house-event", "parameter")}
_EVENT_TREE_LAYER = {
    *("define-event-tree", "define-initiating-event", "define-initiating-event-group", "define-rule"),
    *("define-consequence", "define-consequence-group"),
}
_NOT_SUPPORTED = {
    "define-substitution": "substitutions",
    **dict.fromkeys(("define-alignment", "define-mission"), "alignments"),
}
_EXTERNAL_CODE = ("define-extern-library", "define-extern-function")  # never loaded; refused where it is called


@dataclass(eq=False)
class Definition:
    """A named gate, event or parameter. `element` is a reference if the event has no definition of its own."""

    kind: str
    name: str
    element: Element
    scope: Scope = ()
    is_public: bool = True
    group: "Definition | None" = None
    duplicate: Element | None = None  # another definition of the same name, which is an error once the name is used

    @property
    def path(self) -> str:
        """The full path, such as "plant.cooling.pump"."""
        return ".".join((*self.scope, self.name))


class Namespace:
    """Definitions by their paths, and the public ones by their names too."""

    def __init__(self) -> None:
        self.all: list[Definition] = []
        self._by_path: dict[str, Definition] = {}
        self._public: dict[str, Definition] = {}
        self._counts: Counter[str] = Counter()

    def add(self, definition: Definition) -> None:
        """Add a definition, or note that it repeats an earlier one."""
        earlier = self._public.get(definition.name) if definition.is_public else None
        if definition.scope or not definition.is_public:
            earlier = self._by_path.setdefault(definition.path, earlier or definition)
        if earlier not in (None, definition):
            earlier.duplicate = definition.element
            return
        if definition.is_public:
            self._public[definition.name] = definition
        self.all.append(definition)
        self._counts[definition.name] += 1

    def find(self, name: str, scope: Scope) -> Definition | None:
        """Look for a name or a path in its own container, then among the public names, then in the outer containers."""
        found = self._by_path.get(".".join((*scope, name))) or self._public.get(name)
        while scope and not found:
            scope = scope[:-1]
            found = self._by_path.get(".".join((*scope, name)))
        return found

    def resolve(self, reference: Element, scope: Scope) -> Definition | None:
        """Return the definition that a reference points to, or None if nothing in the model has such a name."""
        check_empty(reference)
        name = reference.attribute("name")
        found = self.find(name, scope)
        if found:
            return checked(found)
        if "." not in name and self._counts[name] == 1:
            found = next(other for other in self.all if other.name == name)
            assume(reference, f"is private to another container, and was taken to be {found.path!r}: write that path")
            return checked(found)
        if "." in name or self._counts[name]:
            paths = [other.path for other in self.all if other.name == name.rpartition(".")[2]]
            reason = "is not defined" if "." in name else "is private to another container"
            reference.refuse(reason + f"; the model has {', '.join(map(repr, paths[:3]))}" * bool(paths))
        return None

    def label(self, definition: Definition) -> str:
        """Return the name that the user sees: the path only for a private name that the model has several times."""
        return definition.name if definition.is_public or self._counts[definition.name] == 1 else definition.path


def checked(definition: Definition) -> Definition:
    """Return a definition that the top event needs, unless its name is defined twice."""
    if definition.duplicate:
        definition.duplicate.refuse(f"has a name that {definition.element.place} defines too")
    return definition


class Definitions:
    """The `events` and the `parameters` of a model. What a definition holds is read only if the top event needs it."""

    def __init__(self, roots: Iterable[Element]) -> None:
        self.events = Namespace()
        self.parameters = Namespace()
        self.groups: list[Definition] = []
        self.event_trees: list[Element] = []
        for root in roots:
            self._collect(root, (), is_public=True)
        for group in self.groups:
            self._add_members(group)

    def event(self, reference: Element, scope: Scope) -> Definition:
        """Return the event that a reference points to. The format lets basic and house events go undeclared."""
        kind = reference.attributes.get("type", reference.tag)
        found = self.events.resolve(reference, scope)
        if found is None:
            if kind not in ("event", "basic-event", "house-event"):
                reference.refuse("is not defined")
            if kind == "house-event":
                assume(reference, "is not defined, and is taken to be false: define it, or check its spelling")
            found = Definition("basic-event" if kind == "event" else kind, reference.attribute("name"), reference)
            self.events.add(found)
        if kind not in ("event", found.kind):
            reference.refuse(f"is defined as another kind of event, on {found.element}")
        return found

    def _collect(self, container: Element, scope: Scope, is_public: bool) -> None:
        for element in children(container):
            if kind := _KINDS.get(element.tag):
                definition = Definition(kind, element.attribute("name"), element, scope, _is_public(element, is_public))
                (self.parameters if kind == "parameter" else self.events).add(definition)
            elif element.tag in ("define-fault-tree", "define-component"):
                name = element.attributes.get("name", "").strip()
                self._collect(element, (*scope, name), _is_public(element, is_public))
            elif element.tag == "model-data":
                self._collect(element, scope, is_public)
            elif element.tag == "define-CCF-group":
                name = element.attribute("name")
                self.groups.append(Definition("CCF-group", name, element, scope, _is_public(element, is_public)))
            elif element.tag in _EVENT_TREE_LAYER:
                self.event_trees.append(element)
            elif element.tag in _NOT_SUPPORTED:
                element.refuse(f"is not supported: {_NOT_SUPPORTED[element.tag]} would change the result")
            elif element.tag not in _EXTERNAL_CODE:
                element.refuse(f"is not supported inside <{container.tag}>, which takes definitions")

    def _add_members(self, group: Definition) -> None:
        """A group defines its members, unless the model defines them as basic events too."""
        for reference in members_of(group):
            name = reference.attribute("name")
            member = self.events.find(name, group.scope)
            is_shadowed = member is not None and member.scope != group.scope and not group.is_public and "." not in name
            if member is None and "." in name:
                self.events.resolve(reference, group.scope)  # refuses the path
            if member is None or is_shadowed:
                self.events.add(Definition("basic-event", name, reference, group.scope, group.is_public, group))
            elif member.kind == "basic-event" and member.group is None:
                member.group = group
            else:
                member.duplicate = reference


def members_of(group: Definition) -> list[Element]:
    """Return the references to the members of a common-cause group."""
    return [member for part in group.element.children if part.tag == "members" for member in children(part)]


def _is_public(element: Element, by_default: bool) -> bool:
    role = element.attributes.get("role")
    if role is None:
        return by_default
    if role.strip().lower() not in ("public", "private"):
        element.refuse(f"needs the role 'public' or 'private', not {role!r}")
    return role.strip().lower() == "public"
