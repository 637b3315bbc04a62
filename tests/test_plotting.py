import io

import numpy as np
import pytest
from scipy import stats

import stoclib
from tests.support import ERCHMM, GENERAL, TRUE_CHAIN, exponential

pytestmark = pytest.mark.once

X = np.random.default_rng(0).exponential(size=300)
CASES = [
    (stoclib.Stable(0.6, 0.5), np.random.default_rng(0).standard_cauchy(500), ["Density", "Tails", "Q-Q"]),
    (stoclib.Fit(GENERAL, -1, [-2, -1], True, "", 3, 300), np.floor(X * 9), ["Density", "Tails", "Q-Q", "History"]),
    (GENERAL, stoclib.Grouped([0, 1, 2, np.inf], [np.nan, 4, 2]), ["Counts"]),
    (GENERAL, stats.CensoredData(X, left=[1], right=[2, 9]), ["Survival"]),
    (ERCHMM, [X, X[:3]], ["Density", "Tails", "Q-Q", "Autocorrelation"]),
    (TRUE_CHAIN, (np.arange(300) % 2, X), ["Dwell times in state 0", "Dwell times in state 1"]),
    (stoclib.SoftwareReliability(300, exponential(1)), np.sort(X), ["Mean value function", "Intensity"]),
]


@pytest.mark.parametrize(("model", "data", "titles"), CASES)
def test_the_panels_of_each_family(model, data, titles):
    figure = stoclib.plot(model, data)
    figure.savefig(io.BytesIO(), dpi=30)
    assert [axes.get_title() for axes in figure.axes] == titles


def test_the_curve_is_the_models_density():
    x, y = stoclib.plot(stoclib.Stable(1, 0), X).axes[0].lines[0].get_data()
    np.testing.assert_allclose(y, stats.cauchy.pdf(x))
