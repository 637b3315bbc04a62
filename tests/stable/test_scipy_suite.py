"""SciPy's own tests of `levy_stable`, and its generic checks, from the installed SciPy and on our object."""


import pytest
from scipy import stats
from scipy.stats.tests import test_distributions

from stoclib.stable.scipy_compat import LevyStable

pytestmark = [pytest.mark.once, pytest.mark.filterwarnings("ignore")]


@pytest.fixture(autouse=True)
def ours(monkeypatch):
    monkeypatch.setattr(stats, "levy_stable", LevyStable(name="levy_stable"))
    return stats.levy_stable


class TestLevyStable(test_distributions.TestLevyStable):
    pass
