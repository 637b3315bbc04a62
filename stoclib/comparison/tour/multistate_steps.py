"""The tour's step for the kernels in `cl/multistate/`."""

import numpy as np

from ...multistate.multi_state import MultiState
from ...multistate.visit_codes import VisitCodes
from ...multistate.visit_pass import advanced
from ...multistate.visits import Visits
from .steps import Comparisons, step


@step
def multistate_visits() -> Comparisons:
    """Two stages at one rate, so the first lasts an exponential time and both a gamma time. One gap is stiff."""
    model = MultiState({(0, 1): "k", (1, 2): "k"}, {"k": 0.5})
    visits = Visits([0, 0, 0, 1, 1], [0, 1, 3, 0, 50], [0, {0, 1}, 2, 0, 1], exact=[2])
    logliks, gradient = visits._likelihood(model)(model._coefficients)
    yield logliks[0], np.log(0.5**2 * 3) - 0.5 * 3 + np.log(0.5 * 50) - 0.5 * 50
    yield gradient.rates.sum(), 3 - 0.5 * 53
    yield model.posterior(visits)[1], [2 / 3, 1 / 3, 0]
    yield model.viterbi(visits), [0, 0, 2, 0, 1]
    links = VisitCodes(visits._rows, model).links_without_entries
    yield advanced(model, links, np.eye(3)[:1], np.array([2.0]), np.ones((1, 1)))[0], [np.exp(-1), np.exp(-1), 0]
