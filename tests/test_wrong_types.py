"""Data of a wrong type get a message that names the type, and not one from inside NumPy."""

import pandas as pd
import pytest
from scipy import stats

import stoclib

pytestmark = pytest.mark.once

CENSORED = stats.CensoredData([1, 2, 3.0], right=[2])
WRONG = [
    (CENSORED, "not CensoredData: only a phase-type"),
    (stoclib.Grouped([0, 1, 2], [1, 2]), "not Grouped$"),
    ({"x": [1, 2]}, "not dict$"),
    ({1.0, 2.0}, r"not set: pass list\(...\)"),
    (iter([1, 2]), "not list_iterator: pass list"),
    ("data.csv", "not text$"),
    ([1, None, "a"], "it holds None$"),
    (pd.Series([1, "one"]), "it holds 'one'$"),
    ([1, 10**400], "it holds 1000"),
]


@pytest.mark.parametrize(("data", "message"), WRONG)
@pytest.mark.parametrize(
    "call",
    [stoclib.fit_stable, stoclib.fit_traffic, lambda x: stoclib.fit_map(x, 2), stoclib.Stable(1.5, 0).pdf],
)
def test_the_message_names_the_type(call, data, message):
    with pytest.raises(ValueError, match=message):
        call(data)
