"""Render a Mako template in `cl/` to one self-contained OpenCL C 1.2 string."""

import re
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package when installed from a wheel, beside it in a checkout.
FOLDER = _PACKAGE / "cl" if (_PACKAGE / "cl").is_dir() else _PACKAGE.parent / "cl"

_COMMENT_OR_LITERAL = re.compile(
    r"//[^\n]*|/\*.*?\*/|(?<![\w.])(?P<literal>\d+\.\d*(?:e[-+]?\d+)?|\d+e[-+]?\d+)(?![\w.])", re.DOTALL
)


@cache
def _lookup() -> Any:
    from mako.lookup import TemplateLookup

    return TemplateLookup([str(FOLDER)], strict_undefined=True, input_encoding="utf-8")


def render(name: str, *, real: str, width: int, profile: str, **options: Any) -> str:
    """Render `cl/<name>.cl` for a real type ("double" or "float"), a vector width and a profile."""
    template = _lookup().get_template(f"/{name}.cl")
    source: str = template.render(real=real, width=width, profile=profile, **options)
    return re.sub(r"\n{3,}", "\n\n", with_literals_of(real, source)).lstrip()


def with_literals_of(real: str, source: str) -> str:
    """Give the source's literals the type `real`. A literal without a suffix is a double, which some devices lack."""
    return _COMMENT_OR_LITERAL.sub(_as_float, source) if real == "float" else source


def _as_float(found: re.Match[str]) -> str:
    return f"{found[0]}f" if found["literal"] else found[0]
