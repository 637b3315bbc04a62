"""Load the files of a model, and replace each `include` by the file that it names. Only local files are opened."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..source import opened
from ..xml_elements import Element, root_of

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:|[/\\]{2}")  # a scheme, or a network share; one letter is a Windows drive
_WHOLE_MODEL = ("xpointer(/opsa-mef/*)", "xpointer(/*/*)")  # what XInclude needs to leave out the outermost element
_MOST_INCLUDES = 10_000  # files that include each other many times could otherwise fill the memory


def name_of(path: Any) -> str:
    """Return the name of a path or of an open file, for messages."""
    return str(getattr(path, "name", path) if hasattr(path, "read") else path)


class Documents:
    """The outermost elements, or `roots`, of a model's files. A file of definitions counts only once."""

    def __init__(self, paths: Sequence[Any]) -> None:
        self.roots: list[Element] = []
        self._loaded: set[Path] = set()
        self._includes = 0
        for path in paths:
            is_named = isinstance(path, str | os.PathLike) and path != "-"
            chain = [Path(os.path.realpath(path))] if is_named else []
            if self._loaded.intersection(chain):
                continue
            self._loaded.update(chain)
            root = _parsed(path, name_of(path) if len(paths) > 1 else "")
            if root.tag != "opsa-mef":
                root.refuse("is not <opsa-mef>, so this is not an Open-PSA file")
            self._expand(root, chain)
            self.roots.append(root)

    def _expand(self, root: Element, chain: list[Path]) -> None:
        """Replace the includes under `root`. `chain` runs from the file that the user named to the file of `root`."""
        waiting = [root]
        while waiting:
            parent = waiting.pop()
            expanded = []
            for child in parent.children:
                if child.tag == "include":
                    expanded += self._included(child, chain)
                    continue
                expanded.append(child)
                if child.children:
                    waiting.append(child)
            parent.children = expanded

    def _included(self, include: Element, chain: list[Path]) -> list[Element]:
        path = _local_path(include, chain)
        if path in chain:
            include.refuse(f"names {path.name}, which so includes itself")
        if path in self._loaded:
            return []
        self._includes += 1
        if self._includes > _MOST_INCLUDES:
            include.refuse(f"exceeds the limit of {_MOST_INCLUDES:,} includes")
        root = _parsed(path, str(path.relative_to(chain[0].parent)))
        if root.tag in ("opsa-mef", "model-data"):
            self._loaded.add(path)
        holder = root if root.tag == "opsa-mef" else Element("", {}, 0, children=[root])
        self._expand(holder, [*chain, path])
        return holder.children


def _parsed(path: Any, source: str) -> Element:
    try:
        with opened(path) as file:
            return root_of(file, source)
    except ValueError as error:
        raise ValueError(f"in {source}, {error}" if source else str(error)) from None


def _local_path(include: Element, chain: list[Path]) -> Path:
    """Return the file that an include names. It must lie in the folder of the model, or below that."""
    name = include.attribute("href" if "href" in include.attributes else "file")
    if _URL.match(name):
        include.refuse(f"names the URL {name!r}, but only local files are read: save it beside the model")
    if include.attributes.get("xpointer", _WHOLE_MODEL[0]) not in _WHOLE_MODEL:
        include.refuse("has an xpointer, but only whole files can be included")
    if not chain:
        include.refuse("needs the model's folder, which an open file or a pipe lacks: give the model's path")
    path = Path(os.path.realpath(chain[-1].parent / name.replace("\\", "/")))
    if not path.is_relative_to(chain[0].parent):
        include.refuse(f"names {name!r}, outside the model's folder: move it there, or give it as another model file")
    if not path.is_file():
        include.refuse(f"names {name!r}, but there is no such file in {chain[-1].parent}")
    return path
