"""`stoclib tree`: solve a fault tree."""

import json
from argparse import Namespace
from typing import Any

from ..fitting.messages import warn
from ..io.open_psa import read_fault_tree
from ..io.saving import encoded, is_saved, load, save
from ..reliability.trees.tree import MEASURES, FaultTree
from . import devices, printable, summary
from .outputs import check_outputs, save_picture

_MOST_SHOWN = 10  # components, and cut sets, in the summary


def run(arguments: Namespace) -> int:
    """Print the top event's probability and mean time, the components' importance, and the minimal cut sets."""
    check_outputs(arguments.file, arguments.save, arguments.plot)
    tree = _read(arguments)
    if arguments.save:
        save(tree, arguments.save)
    with devices.chosen(arguments):
        report = _report(tree, arguments.time, arguments.order)
        print(json.dumps(encoded(report)) if arguments.json else _summary(report, arguments.order))
        if arguments.plot:
            from ..plotting import plot

            save_picture(plot(tree, arguments.time), arguments.plot)
    return 0


def _read(arguments: Namespace) -> FaultTree:
    if not is_saved(arguments.file):
        limit = {} if arguments.max_nodes is None else {"max_nodes": arguments.max_nodes}
        return read_fault_tree(arguments.file, arguments.top, **limit)
    saved = load(arguments.file)
    if not isinstance(saved, FaultTree):
        raise ValueError(f"{arguments.file} holds a {type(saved).__name__}, and not a fault tree")
    return saved


def _report(tree: FaultTree, time: float | None, order: int) -> dict[str, Any]:
    report: dict[str, Any] = {"components": len(tree.components), "nodes": tree.nodes, "time": time}
    report.update(probability=None, mean=None, importance=None, cut_sets=None)
    if time is None and tree._lifetimes:
        warn("needs-a-time", "the probability depends on the time: give it with --time")
    else:
        report["probability"] = tree.probability(time)
        report["importance"] = {str(name): measures for name, measures in tree.importance(time).items()}
    if tree._lifetimes and not tree._lifetimes.keys() & tree._formula.negated_events():
        report["mean"] = tree.mean()
    if order:
        try:
            report["cut_sets"] = [sorted(map(str, names)) for names in tree.cut_sets(order)]
        except ValueError as error:  # the rest of the report is still printed
            warn("too-many-cut-sets", str(error).replace("max_order=", "--order "))
    return report


def _summary(report: dict[str, Any], order: int) -> str:
    names = {"time": "time", "probability": "probability", "mean": "mean time"}
    rows = [(name, str(report[name])) for name in ("components", "nodes")]
    rows += [(name, f"{report[key]:.6g}") for key, name in names.items() if report[key] is not None]
    if report["cut_sets"] is not None:
        shown = [printable(" ".join(names)) or "(nothing)" for names in report["cut_sets"][:_MOST_SHOWN]]
        more = ["..."] * (len(report["cut_sets"]) > _MOST_SHOWN)
        rows.append(("cut sets", "\n".join([f"{len(report['cut_sets'])} up to order {order}", *shown, *more])))
    if not report["importance"]:
        return summary.table(rows)
    ranked = sorted(report["importance"].items(), key=lambda pair: -abs(pair[1]["criticality"]))[:_MOST_SHOWN]
    table = [("component", "".join(f"{measure:14}" for measure in MEASURES).rstrip())]
    table += [
        (f"{printable(name)} ", "".join(f"{value:<14.6g}" for value in row.values()).rstrip()) for name, row in ranked
    ]
    return summary.table(rows) + "\n\n" + summary.table(table)
