"""Read XML into elements that record their line numbers. No entity is expanded, and no other file is opened."""

import re
from dataclasses import dataclass, field
from typing import IO, NoReturn
from xml.parsers import expat

_CUSTOM_ENTITY = re.compile(rb"&(?!(?:amp|lt|gt|quot|apos);|#)[\w.-]+;")


@dataclass(eq=False)
class Element:
    """One XML element. Its `tag` has no namespace prefix."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list["Element"] = field(default_factory=list)
    text: str = ""
    source: str = ""  # the name of its file, if there are several

    @property
    def place(self) -> str:
        """Where the element stands, for a message."""
        return f"line {self.line} of {self.source}" if self.source else f"line {self.line}"

    def __str__(self) -> str:
        name = self.attributes.get("name")
        return f"{self.place}: <{self.tag}>" if name is None else f'{self.place}: <{self.tag} name="{name}">'

    def refuse(self, reason: str) -> NoReturn:
        """Raise a ValueError that names this element and its line."""
        raise ValueError(f"{self} {reason}")

    def attribute(self, name: str) -> str:
        """Return the value of a required attribute."""
        if name not in self.attributes:
            self.refuse(f"lacks the attribute {name!r}")
        return self.attributes[name].strip()


def root_of(file: IO[bytes], source: str = "") -> Element:
    """Return the outermost element. `source` names the file in messages about its elements."""
    contents = file.read()
    parser = expat.ParserCreate()
    opened = [Element("", {}, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(tag.rpartition(":")[2], attributes, parser.CurrentLineNumber, source=source)
        opened[-1].children.append(element)
        opened.append(element)

    def keep_text(text: str) -> None:
        opened[-1].text = opened[-1].text or text.strip()

    def refuse_entity(name: str, *_: object) -> NoReturn:
        raise ValueError(f"line {parser.CurrentLineNumber}: the entity {name!r} is refused: entities are not expanded")

    def check_doctype(_: str, system_id: str | None, *others: object) -> None:
        """Refuse custom entities if there is an external DTD. The parser would silently drop them from attributes."""
        if system_id and (found := _CUSTOM_ENTITY.search(contents.replace(b"\0", b""))):
            refuse_entity(found[0].decode())

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: opened.pop()
    parser.CharacterDataHandler = keep_text
    parser.EntityDeclHandler = refuse_entity
    parser.SkippedEntityHandler = refuse_entity
    parser.StartDoctypeDeclHandler = check_doctype
    parser.SetParamEntityParsing(expat.XML_PARAM_ENTITY_PARSING_ALWAYS)  # so that an undeclared one is reported
    try:
        parser.Parse(contents, True)
    except (expat.ExpatError, LookupError) as error:
        raise ValueError(f"it is not well-formed XML: {error}") from None
    return opened[0].children[0]
