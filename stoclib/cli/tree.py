"""`stoclib tree`: solve a fault tree."""

import json
from argparse import Namespace
from typing import Any

import numpy as np

from .. import _arrays as arrays
from ..fitting.messages import warn
from ..io.open_psa import read_fault_tree
from ..io.saving import encoded, is_saved, load, save
from ..reliability.trees.formula import listed
from ..reliability.trees.tree import MEASURES, FaultTree
from . import devices, printable, summary
from .outputs import check_outputs, save_picture

_MOST_SHOWN = 10  # components, and cut sets, in the summary
_PERCENTILES = {"p5": 5, "median": 50, "p95": 95}


def run(arguments: Namespace) -> int:
    """Print the top event's probability and mean time, the components' importance, and the minimal cut sets."""
    for file in (arguments.file, *arguments.more):
        check_outputs(file, arguments.save, arguments.plot)
    if arguments.uncertainty is not None:
        arrays.count(arguments.uncertainty, "--uncertainty", 2)
    tree = _read(arguments)
    if arguments.save:
        save(tree, arguments.save)
    with devices.chosen(arguments):
        report = _report(tree, arguments.time, arguments.order)
        if arguments.uncertainty:
            report["uncertainty"] = _uncertainty(tree, arguments)
        print(json.dumps(encoded(report)) if arguments.json else _summary(report, arguments.order))
        if arguments.plot:
            from ..plotting import plot

            save_picture(plot(tree, arguments.time), arguments.plot)
    return 0


def _read(arguments: Namespace) -> FaultTree:
    if not is_saved(arguments.file):
        limit = {} if arguments.max_nodes is None else {"max_nodes": arguments.max_nodes}
        return read_fault_tree([arguments.file, *arguments.more], arguments.top, **limit)
    if arguments.more:
        raise ValueError(f"{arguments.file} is a saved tree, which cannot be joined with other files")
    saved = load(arguments.file)
    if not isinstance(saved, FaultTree):
        raise ValueError(f"{arguments.file} holds a {type(saved).__name__}, and not a fault tree")
    return saved


def _report(tree: FaultTree, time: float | None, order: int) -> dict[str, Any]:
    report: dict[str, Any] = {"components": len(tree.components), "nodes": tree.nodes, "time": time}
    report.update(time_unit=tree._time_unit, probability=None, mean=None, importance=None, cut_sets=None)
    undefined = [name for name in tree._variables if tree.components[name] is None]
    if undefined:
        warn("undefined-events", f"no probability is defined for {listed(undefined)}: add the file that defines them")
    elif time is None and tree._lifetimes:
        warn("needs-a-time", "the probability depends on the time: give it with --time")
    else:
        report["probability"] = tree.probability(time)
        report["importance"] = {str(name): measures for name, measures in tree.importance(time).items()}
    has_lifetime = tree._lifetimes and not (undefined or tree._unavailabilities)
    if has_lifetime and not tree._lifetimes.keys() & tree._formula.negated_events():
        report["mean"] = tree.mean()
    if order:
        try:
            report["cut_sets"] = [sorted(map(str, names)) for names in tree.cut_sets(order)]
        except ValueError as error:  # the rest of the report is still printed
            warn("too-many-cut-sets", str(error).replace("max_order=", "--order "))
    return report


def _uncertainty(tree: FaultTree, arguments: Namespace) -> dict[str, Any]:
    """Return the mean, the standard deviation and some percentiles of the top event's probability."""
    if arguments.time is None and tree._lifetimes:
        raise ValueError("--uncertainty needs --time, because the probability depends on the time")
    draws = tree.uncertainty(arguments.time, arguments.uncertainty, rng=arguments.seed)
    percentiles = dict(zip(_PERCENTILES, np.percentile(draws, list(_PERCENTILES.values())), strict=True))
    return {"draws": draws.size, "mean": draws.mean(), "std": draws.std(ddof=1), **percentiles}


def _summary(report: dict[str, Any], order: int) -> str:
    names = {"time": "time", "probability": "probability", "mean": "mean time"}
    rows = [(name, str(report[name])) for name in ("components", "nodes")]
    rows += [("time unit", report["time_unit"])] if report["time_unit"] else []
    rows += [(name, f"{report[key]:.6g}") for key, name in names.items() if report[key] is not None]
    if "uncertainty" in report:
        text = "mean {mean:.3g} and standard deviation {std:.3g}, in {draws:,} draws\n"
        text += "median {median:.3g}; 90% lie from {p5:.3g} to {p95:.3g}"
        rows.append(("uncertainty", text.format(**report["uncertainty"])))
    if report["cut_sets"] is not None:
        empty = "(the empty set: the top event occurs with no failure)"
        shown = [printable(" ".join(names)) or empty for names in report["cut_sets"][:_MOST_SHOWN]]
        more = ["..."] * (len(report["cut_sets"]) > _MOST_SHOWN)
        rows.append(("cut sets", "\n".join([f"{len(report['cut_sets'])} up to order {order}", *shown, *more])))
    if not report["importance"]:
        return summary.table(rows)
    ranked = sorted(report["importance"].items(), key=lambda pair: -abs(pair[1]["criticality"]))[:_MOST_SHOWN]
    width = 1 + max(len(name) for name in ("component", *(printable(name) for name, _ in ranked)))
    table = [("component".ljust(width), "".join(f"{measure:14}" for measure in MEASURES).rstrip())]
    for name, row in ranked:
        table.append((printable(name).ljust(width), "".join(f"{value:<14.6g}" for value in row.values()).rstrip()))
    return summary.table(rows) + "\n\n" + summary.table(table)
