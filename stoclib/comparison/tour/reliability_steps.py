"""The tour's steps for the kernels in `cl/reliability/`."""

import numpy as np
from scipy import stats

from ...reliability.regenerative import RegenerativeProcess
from ...reliability.runs import ProcessTables, SimulatedRuns
from ...reliability.trees.tree import FaultTree
from .steps import Comparisons, step


@step
def fault_tree() -> Comparisons:
    """Two of three events, of probabilities 0.1, 0.2 and 0.3."""
    tree = FaultTree(("atleast", 2, "a", "b", ("not", "c")), {"a": 0.1, "b": 0.2, "c": 0.7})
    both = 0.1 * 0.3
    exactly_one = 0.1 * 0.7 + 0.9 * 0.3
    yield tree.probability(), both + 0.2 * exactly_one
    yield tree.importance()["b"]["birnbaum"], exactly_one
    yield list(tree.importance()["b"].values()), [0.34, 0.69387755102041, 3.7755102040816, 3.2666666666667]


@step
def fault_tree_draws() -> Comparisons:
    """Two events that share a deviate, and one with a deviate of its own."""
    shared = ("exponential", ("parameter", "rate", ("lognormal-deviate", 0.1, 3, 0.95)), "time")
    tree = FaultTree(("or", "c", ("and", "a", "b")), {"a": shared, "b": shared, "c": ("beta-deviate", 2, 18)})
    given = np.array([0.1, 0.5, 0.9])
    yield tree.uncertainty(n=3, components={"a": given, "b": given, "c": 0.5}), 0.5 + 0.5 * given**2
    yield tree.uncertainty(2.0, n=3), [0.1848792966467093, 0.22236718152021345, 0.040707031225469065]


@step
def regenerative_runs() -> Comparisons:
    process = RegenerativeProcess([(0, 1, 1.0)], [(0.5, {0: 1, 1: 0}), (stats.expon(), {1: {0: 0.5, 1: 0.5}})])
    tables = ProcessTables(process._transitions, {0: 1.0}, {})
    runs = SimulatedRuns(tables, np.array([0.3, 0.9]), 16, keep_totals=True)
    runs.advance(12)
    yield runs.counts().ravel(), [10, 6, 0, 8, 8, 0]
    yield runs.totals()[0].sum(axis=(0, 1)), [8.604330840595, 5.795669159405]
