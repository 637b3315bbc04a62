"""One small data set, with a run in each lane, against the general search and the NumPy twin."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stoclib
from stoclib import fit_bivariate, fit_bmap, fit_map, fit_phase_type
from stoclib.fitting.em.graphs import Graph
from stoclib.hmm import tape
from stoclib.hmm.dwell import Records
from stoclib.hmm.events import Events
from tests import support

pytestmark = pytest.mark.filterwarnings("ignore::stoclib.FitWarning")
GAPS = support.MAP.rvs(600, rng=0)
RECORD = support.TRUE_CHAIN.simulate(900, rng=0)
CASES = {
    "MAP": (fit_map, (GAPS,), 2),
    "several traces": (fit_map, ([GAPS[:1], GAPS[1:200], GAPS[200:]],), 2),
    "zeros and an outlier": (fit_map, (np.concatenate([[0, 0], GAPS, [1e4, 1e-9]]),), 3),
    "BMAP": (fit_bmap, (GAPS, 1 + 2 * (GAPS > 0.5)), 2),
    "bivariate": (fit_bivariate, RECORD, (2, 1)),
    "CF1": (fit_phase_type, (GAPS,), 4),
}


@pytest.mark.parametrize("case", CASES)
def test_as_likely_as_the_general_search(case):
    fitter, data, size = CASES[case]
    fit = fitter(*data, size)
    general = fitter(*data, size, callback=lambda fit: False)
    assert fit.converged
    assert fit.loglik >= general.loglik - 1e-3
    assert fit.loglik == pytest.approx(fit.model.loglik(*data), rel=1e-10)
    assert fitter(*data, start=fit.model).loglik - fit.loglik < 1e-4
    support.assert_never_falls(fit)


def test_the_iterations_stay_in_the_kernel():
    with stoclib.record() as timeline:
        fit_map(GAPS, 3)
    launches = [event.name for event in timeline.events if event.kind == "kernel"]
    assert set(launches) - {"probe", "speed"} == {"iterate"}
    assert len(launches) < 60


@settings(max_examples=30)
@given(st.lists(st.floats(1e-4, 1e3), min_size=1, max_size=30), st.sampled_from([1, 2, 48]))
def test_a_tape_adds_up_to_its_times(times, pieces):
    """Where each power stands for its time, a product is a sum."""
    records = Records.of(Events.checked(times))
    sample = tape.written(records, Graph((0,), jumps=((0, 0, 0),)), pieces)
    digits, products, _, *rest = sample.rows[:, 0].astype(int).tolist()
    lengths = [0.0, 0.0, *(sample.longest_time / 2.0 ** np.arange(digits)[::-1])]
    for left, right in np.reshape(rest[: 2 * products], (-1, 2)):
        lengths.append(lengths[left] + lengths[right])
    total = sum(lengths[row] for row in rest[2 * products :])
    assert total == pytest.approx(len(times), rel=max(64.0**-pieces * 2, 1e-12))
