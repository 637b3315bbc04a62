"""The tour's steps for the kernels in `cl/stable/`."""

from unittest import mock

import numpy as np
from scipy import special

from ...stable import gradient_table, panels
from ...stable.launches import StandardPoints
from ...stable.law import Stable
from ...stable.samples import Samples
from .steps import TIMES, Comparisons, exponential_times, large_step, step

LAW = Stable(1.5, 0.5)

_FIRST = np.zeros(1, int)  # the index of the only sample


@step
def stable_values() -> Comparisons:
    yield LAW.logpdf(TIMES[:2]), [-1.3630753586138, -1.9138980795372]
    yield LAW.pdf_cdf(TIMES[0]), [0.25587266550613, 0.59359817396954]


@step
def stable_shared_nodes() -> Comparisons:
    yield LAW.logcdf(np.resize(TIMES, 200))[:3], [-0.52155266333056, -0.23745012321428, -0.67989609876602]


@step
def stable_quantile() -> Comparisons:
    yield LAW.ppf(0.3), -0.58315381591999


@step
def stable_table() -> Comparisons:
    yield LAW.logsf(TIMES[:3], method="table"), [-0.90041288954277, -1.5541745761427, -0.7065762142161]
    yield LAW.pdf_cdf(TIMES[0], method="table"), [0.25587266550613, 0.59359817396954]


@step
def stable_variates() -> Comparisons:
    yield LAW.rvs(3, rng=0), [0.10877517274092, -1.6050802504646, -2.7520183918934]
    yield Stable([0.8, 1.7], 0.1).rvs(rng=0), [-0.048660343176214, -1.8973329966014]


@step
def stable_likelihood() -> Comparisons:
    yield Samples([TIMES]).loglik(_FIRST, np.array([[1.5, 0.5, 0.1, 0.2, 0]])), -71.019634647121


@step
def stable_moments() -> Comparisons:
    found = Samples([TIMES]).moments(_FIRST, _FIRST, _FIRST + 9, np.ones(1), np.full(1, 9.0))[0, :4]
    yield found, [9, -0.18474429644527, 0.058354656594338, 0.0012634789268804]


@step
def stable_characteristic_function() -> Comparisons:
    yield Samples([TIMES]).characteristic(_FIRST, np.array([[0.1, 2]])).ravel(), [0.26408667769529, 0.35833812696045]


@step
def stable_weights() -> Comparisons:
    weights = 1 + TIMES
    weighted = Samples([TIMES], [weights])
    characteristic = np.average(np.exp(2j * (TIMES - 0.1)), weights=weights)
    yield weighted.characteristic(_FIRST, np.array([[0.1, 2]])).ravel(), [characteristic.real, characteristic.imag]
    found = weighted.moments(_FIRST, _FIRST, _FIRST + 9, np.ones(1), np.full(1, 9.0))[0, :4]
    yield found, weights[:9] @ np.vander((TIMES[:9] - 1) / 9, 4, increasing=True)


@step
def stable_gradient() -> Comparisons:
    row = np.pad([[0.5, 2.0]], ((0, 0), (0, gradient_table.PANEL.size - 2)), "reflect")
    made_up = panels.PanelTable(1.0, np.zeros(2), row, True)  # a real table takes a simulator too long to build
    points = StandardPoints(TIMES[:5] / 9, False)
    with mock.patch.object(gradient_table, "_build", return_value=made_up):
        gradients, _ = gradient_table.evaluate(points, 1.5, 0.5, gradient_table.Shifts(0.1, 0.2, 0.3), 2.0)
    found = gradients[-gradient_table.COLUMNS :]
    yield found, [-0.30131467228262, -0.82399914942882, -0.88426208388535, 0.30131467228262, -0.50984096648125]


@large_step
def large_stable_values() -> Comparisons:
    """The Levy distribution has closed forms, but the kernels treat it like any stable law."""
    levy = Stable(0.5, 1.0, parameterization="S1")
    x = 0.1 + exponential_times(1_200_000) ** 2
    yield levy.logpdf(x), -0.5 * np.log(2 * np.pi * x**3) - 0.5 / x
    yield levy.cdf(x[:5000]), special.erfc(np.sqrt(0.5 / x[:5000]))
