"""`stoclib kernel`: list the kernel templates, or print one as OpenCL C."""

import re
from argparse import Namespace
from typing import Any

from ..fitting.em.graphs import Graph
from ..hmm.family import aligned
from ..numerics.kronrod import ORDERS
from ..runtime import templates
from ..runtime.tuning import WIDTHS

_SWITCH = (False, True)
# Released names of templates that have since moved. The rest of `chain/` and `many/` is in `hmm/`.
_FORMER_NAMES = {
    "phase_type/ladder": "phase_type/powers",
    "chain/panels": "bivariate/panels",
    "many/branches": "arrivals/branches",
    "many/climb": "fitting/iterate",
    "many/exponential": "fitting/exponential",
    "many/lanes": "fitting/lanes",
    "many/lives": "phase_type/lifetimes",
    "trees/diagram": "reliability/diagram",
    "ladder": "powers",
    "climb": "iterate",
    "lives": "lifetimes",
}
_TEAM_SIZE = 32  # members of a team, except in the kernels that have a member for each state
# Every setting of any template: its default, and the values that it may take.
SETTINGS: dict[str, tuple[Any, Any]] = {
    "real": ("double", ("double", "float")),
    "width": (4, WIDTHS),
    "profile": ("cpu", ("cpu", "gpu")),
    "cooperative": (False, _SWITCH),
    "order": (21, ORDERS),
    "shared": (False, _SWITCH),
    "varying": (False, _SWITCH),
    "states": (3, range(1, 65)),
    "phases": (3, range(1, 11)),
    "family": ("arrivals/erlang", ("arrivals/erlang", "hmm/dwell", "bivariate/panels")),
    "logarithmic": (False, _SWITCH),
    "stored": (False, (*_SWITCH, "by value")),
    "rounded": (False, _SWITCH),
    "record": ("", ("", "posterior", "forward")),
    "single": (False, _SWITCH),
    "rows": (False, _SWITCH),
    "one_pass": (False, _SWITCH),
    "most": (16, range(1, 65)),
    "terms": (12, range(2, 33)),
    "labelled": (True, _SWITCH),
    "intervals": (False, _SWITCH),
}


def names() -> list[str]:
    """Return the names of all templates."""
    return sorted(
        path.relative_to(templates.FOLDER).with_suffix("").as_posix() for path in templates.FOLDER.glob("*/*.cl")
    )


def run(arguments: Namespace) -> int:
    """List the templates, or print one."""
    if arguments.name is None:
        for name in names():
            print(f"{name:25}{_first_sentence(name)}")
        print("\nsettings:", " ".join(f"{key}={default}" for key, (default, _) in SETTINGS.items()))
        return 0
    wanted = _current_name(arguments.name.removesuffix(".cl"))
    found = [name for name in names() if wanted in (name, name.partition("/")[2])]
    if len(found) != 1:
        raise ValueError(f"{arguments.name!r} must be one of the templates {', '.join(found or names())}")
    print(rendered(found[0], **dict(map(_setting, arguments.settings))))
    return 0


def rendered(name: str, **given: Any) -> str:
    """Render a template, with `given` overriding the default SETTINGS. The planner's options are derived from them."""
    settings = {key: default for key, (default, _) in SETTINGS.items()}
    if given.get("profile") == "gpu":
        settings.update(width=1, cooperative=True)
    settings.update(given)
    states = settings["states"]
    is_chain = name.startswith(("hmm/", "bivariate/", "arrivals/", "common/vectors"))
    members = 1
    if settings["cooperative"] and settings["stored"] != "by value":
        members = states if is_chain else _TEAM_SIZE
        settings["width"] = 1
    columns = states + 1 if "bivariate/panels" in (name, settings["family"]) else states
    return templates.render(
        name,
        **settings,
        members=members,
        teams=1,
        rows_at_once=states if settings["profile"] == "cpu" else 1,
        row=aligned(states * columns, settings["width"]),
        group=_TEAM_SIZE,
        graph=_series(states),
        wanted=("evaluate_1", "evaluate_2", "evaluate_3", "quantile", "likelihood", "place_nodes"),
        source="int",
        expression="a * x + y",
        arrays=("x", "y"),
        numbers=("a",),
    )


def _current_name(name: str) -> str:
    return _FORMER_NAMES.get(name) or re.sub("^(chain|many)/", "hmm/", name)


def _series(states: int) -> Graph:
    """Return an example graph: states in series, of which the last jumps back to the first."""
    return Graph((0,) * states, tuple((state, state + 1) for state in range(states)), ((0, states - 1, 0),))


def _first_sentence(name: str) -> str:
    """Return the first sentence of a template's first comment."""
    comment = re.search(r"(?:^// .*\n)+", (templates.FOLDER / f"{name}.cl").read_text("utf-8"), re.MULTILINE)
    text = " ".join(comment[0].replace("//", "").split()) if comment else ""
    return re.split(r"[.:](?:\s|$)", text)[0]


def _setting(text: str) -> tuple[str, Any]:
    """Parse and check a KEY=VALUE argument."""
    key, _, value = text.partition("=")
    key = {"dtype": "real", "branches": "states"}.get(key, key)
    value = {"float64": "double", "float32": "float"}.get(value, value)
    if key == "family":
        value = _current_name(value)
    if key not in SETTINGS:
        raise ValueError(f"{text!r} must be KEY=VALUE, with a key among {', '.join(SETTINGS)}")
    choices = SETTINGS[key][1]
    for choice in choices:
        if value.lower() in (str(choice).lower(), str(int(choice)) if isinstance(choice, bool) else None):
            return key, choice
    if isinstance(choices, range):
        raise ValueError(f"{key} must be from {choices[0]} to {choices[-1]}, not {value!r}")
    raise ValueError(f"{key} must be one of {', '.join(map(repr, choices))}, not {value!r}")
