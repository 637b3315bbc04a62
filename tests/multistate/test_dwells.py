"""Dwells against matrices from SciPy, and against every path of hidden states."""

import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, special

import stoclib
from stoclib import Dwells, MultiState
from stoclib.multistate import dwell_decoding
from stoclib.multistate.data import as_data

SEEN = {"O1": 1, "C1": 0, "O2": 1, "C2": 0}  # the blocks are interleaved, and the cycle is not reversible
LINKS = [("O1", "C1"), ("C1", "O2"), ("O2", "C2"), ("C2", "O1"), ("C1", "C2"), ("O2", "O1"), ("C2", "C1")]
BURSTS = [[1, 0, 1, 0, 1], [1], [1, 0, 1]], [[0.7, 0.55, 2.1, 1.4, 0.5], [3.3], [0.9, 1.65, 1.2]]
RECORDS = [[0, 1, 0, 1], [1, 0, 1]], [[2.6, 0.55, 0.8, 4.4], [0.5, 1.7, 0.9]]
KINDS = {
    "bursts": (BURSTS, {"critical_time": 1.7}),
    "complete": (RECORDS, {"complete": True}),
    "censored": (RECORDS, {}),
}


def mechanism(rates=(0.9, 1.6, 2.5, 0.2, 0.7, 0.4, 0.3)):
    strings = {link: f"k{number}{' * conc' * (number == 3)}" for number, link in enumerate(LINKS)}
    return MultiState(strings, {f"k{number}": rate for number, rate in enumerate(rates)}, observed=SEEN)


def dwells_of(kind, dead_time):
    records, keywords = KINDS[kind]
    return Dwells(*records, dead_time=dead_time, covariates={"conc": 2.0}, **keywords)


class Plain:
    """The matrices of the dwells among all four states. Missed dwells are counted one dead time after another."""

    def __init__(self, model, dead_time):
        self.q = q = model.generator({"conc": 2.0})
        self.dead_time = dead_time
        self.inside = [np.diag([SEEN[name] == state for name in model.states]) * 1.0 for state in (0, 1)]
        own, other = self.inside, self.inside[::-1]
        self.endings = [a @ q @ f @ linalg.expm(f @ q @ f * dead_time) for a, f in zip(own, other, strict=True)]

    def chances(self, state, u):
        own = self.inside[state]
        if not self.dead_time:
            return own @ linalg.expm(own @ self.q @ own * u)
        count = int(u / self.dead_time) + 1
        chained = np.kron(np.eye(count), self.q) - np.kron(np.eye(count, k=1), self.endings[state])
        return own @ sum(linalg.expm(chained * (u - k * self.dead_time))[:4, 4 * k : 4 * k + 4] for k in range(count))

    def density(self, state, t):
        return self.chances(state, t - self.dead_time) @ self.endings[state]

    def onward(self, state):
        own, other = self.inside[state], self.inside[1 - state]
        brief = linalg.expm(np.block([[other @ self.q @ other, other], [np.zeros((4, 8))]]) * self.dead_time)[:4, 4:]
        return np.linalg.solve(other - own @ (self.q + self.q @ brief @ self.q) @ own, self.endings[state])

    def start(self, state, critical_time):
        if not (self.dead_time or critical_time):
            vector = linalg.null_space(self.q.T)[:, 0] @ self.inside[state]
        elif not critical_time:
            vector = np.ones(4) @ np.linalg.matrix_power(self.onward(state) @ self.onward(1 - state), 500)
        else:
            shut = np.ones(4) @ np.linalg.matrix_power(self.onward(0) @ self.onward(1), 500)
            edges = [*(np.arange(self.dead_time, critical_time, self.dead_time or np.inf) + 1e-15), critical_time]
            densities = np.vectorize(lambda t: shut @ self.density(0, t), signature="()->(4)")
            within = sum(integrate.fixed_quad(lambda t: densities(t).T, *e, n=14)[0] for e in itertools.pairwise(edges))
            vector = shut @ self.onward(0) - within
        return vector / vector.sum()

    def paths(self, states, durations, critical_time=None, complete=False):
        """The probability of each sequence of the states at the starts of the dwells, with an axis for each dwell."""
        joint = self.start(states[0], critical_time)
        for state, t in zip(states[:-1], durations, strict=False):
            joint = joint[..., None] * self.density(state, t)
        if critical_time:
            return joint * (self.density(1, durations[-1]) @ self.chances(0, critical_time)).sum(axis=1)
        return joint * (self.density if complete else self.chances)(states[-1], durations[-1]).sum(axis=1)


def plain_paths(model, kind, dead_time):
    records, keywords = KINDS[kind]
    return [Plain(model, dead_time).paths(*record, **keywords) for record in zip(*records, strict=True)]


@pytest.mark.parametrize("dead_time", [0, 0.5])
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=3)
@given(logs=st.lists(st.floats(-2, 1), min_size=7, max_size=7))
def test_the_likelihood_and_its_gradient(kind, dead_time, logs):
    model, data = mechanism(np.exp(logs)), dwells_of(kind, dead_time)
    true = sum(np.log(joint.sum()) for joint in plain_paths(model, kind, dead_time))
    assert model.loglik(data) == pytest.approx(true, abs=1e-8)

    design = model._design
    coefficients = design.coefficients(model._theta + 1e-4 * np.vstack([np.zeros(7), np.eye(7), -np.eye(7)]))
    logliks, gradients = as_data(data)._likelihood(model)(coefficients)
    assert logliks[0] == pytest.approx(true, abs=1e-8)
    found = design.theta_gradient(coefficients, gradients)[0]
    np.testing.assert_allclose(found, (logliks[1:8] - logliks[8:]) / 2e-4, atol=1e-6)


@pytest.mark.parametrize("dead_time", [0, 0.5])
def test_a_list_is_a_sum_and_a_record_is_a_bivariate_chains(dead_time):
    model = mechanism()
    parts = [dwells_of(kind, dead_time) for kind in (*KINDS, "bursts")]
    parts.append(Dwells(*RECORDS, dead_time=0.25, covariates={"conc": 0.1}))
    assert model.loglik(pickle.loads(pickle.dumps(parts))) == pytest.approx(sum(map(model.loglik, parts)), abs=1e-9)
    order = [1, 3, 0, 2]
    chain = stoclib.BivariateChain(model.generator({"conc": 2})[np.ix_(order, order)], 2)
    assert model.loglik(parts[2]) == pytest.approx(chain.loglik(*RECORDS, dead_time=dead_time), abs=1e-9)


@given(
    st.lists(st.lists(st.tuples(st.booleans(), st.integers(0, 9)), min_size=1, max_size=30), min_size=1, max_size=3),
    st.sampled_from([0, 2.5]),
    st.sampled_from([None, 6.5]),
)
def test_cutting_is_that_of_a_loop(raw, dead_time, critical_time):
    expected = []
    for rows in raw:
        seen = []
        for state, run in itertools.groupby(rows, lambda row: row[0]):
            length = sum(row[1] for row in run)
            if length >= dead_time and not (seen and seen[-1][0] == state):
                seen.append([state, length])
            elif seen:
                seen[-1][1] += length
        gaps = [k for k, (state, length) in enumerate(seen) if critical_time and not state and length > critical_time]
        expected += [seen[a + 1 : b] for a, b in itertools.pairwise(gaps)] if critical_time else [seen] * bool(seen)

    columns = [[[row[column] for row in rows] for rows in raw] for column in (0, 1)]
    if not expected:
        with pytest.raises(ValueError, match="unit"):
            Dwells.cut(*columns, dead_time=dead_time, critical_time=critical_time)
        return
    found = Dwells.cut(*columns, dead_time=dead_time, critical_time=critical_time)
    assert [np.column_stack(each).tolist() for each in zip(found.states, found.durations, strict=True)] == expected
    Dwells(found.states, found.durations, dead_time=dead_time, critical_time=critical_time)


@pytest.mark.parametrize("dead_time", [0, 0.5])
@pytest.mark.parametrize("kind", KINDS)
def test_the_hidden_states_against_every_path(profile, kind, dead_time, monkeypatch):
    monkeypatch.setattr(dwell_decoding, "events_at_once", lambda states: 3)
    model, data = mechanism(), dwells_of(kind, dead_time)
    found = zip(plain_paths(model, kind, dead_time), model.posterior(data), model.viterbi(data), strict=True)
    for joint, posterior, path in found:
        marginals = [np.moveaxis(joint, axis, 0).reshape(4, -1).sum(axis=1) for axis in range(joint.ndim)]
        np.testing.assert_allclose(posterior, marginals / joint.sum(), atol=1e-8)
        assert path.tolist() == [model.states[k] for k in np.unravel_index(joint.argmax(), joint.shape)]


def test_a_long_path_is_that_of_a_loop():
    model = mechanism()
    data = model.simulate(Dwells(np.arange(700) % 2, np.ones(700), complete=True, covariates={"conc": 2}), rng=0)
    plain = Plain(model, 0)
    path = [model.states.index(name) for name in model.viterbi(data)]
    with np.errstate(divide="ignore"):
        steps = np.log([np.abs(plain.density(*dwell)) for dwell in zip(data.states, data.durations, strict=True)])
        best = first = np.log(np.abs(plain.start(0, None)))
    for matrix in steps[:-1]:
        best = (best[:, None] + matrix).max(axis=0)
    ending = special.logsumexp(steps[-1], axis=1)
    score = first[path[0]] + steps[np.arange(699), path[:-1], path[1:]].sum() + ending[path[-1]]
    assert score == pytest.approx((best + ending).max(), rel=1e-12)


def test_results_have_the_form_of_the_rows():
    model = mechanism()
    in_pieces = Dwells([0, 0, 1], [1, 1, 3], covariates={"conc": 2})
    whole = Dwells([[0, 1]], [[2, 3]], covariates={"conc": 2})
    of_pieces, (of_the_whole,) = model.posterior([in_pieces, whole])
    np.testing.assert_allclose(of_pieces, of_the_whole[[0, 0, 1]])
    assert model.viterbi(in_pieces).shape == (3,)


ILLNESS = MultiState({(1, 2): 0.3, (1, 3): 0.1, (2, 1): 0.2, (2, 3): 0.5})
CHANNEL = MultiState({(0, 1): 1, (1, 0): 2})


def test_states_that_are_all_seen_have_their_closed_form():
    states = [[1, 2, 3], [1, 3], [1, 2, 1], [2, 1, 2, 3]]
    fit = stoclib.fit_multistate(ILLNESS, Dwells(states, [[1, 2, 0], [3, 5], [4, 5, 6], [7, 8, 9, 0]]))
    jumps = np.array([3, 1, 2, 2])
    rates = jumps / [22, 22, 23, 23]
    np.testing.assert_allclose(list(fit.model.parameters.values()), rates, rtol=1e-4)
    np.testing.assert_allclose(list(fit.stderr.values()), rates / np.sqrt(jumps), rtol=1e-3)


def test_without_an_equilibrium_a_record_begins_in_the_first_state():
    erlang = MultiState({("a", "b"): "k", ("b", "gone"): "k"}, {"k": 2}, observed={"a": 0, "b": 0, "gone": 1})
    assert erlang.loglik(Dwells([0], [1.5], complete=True)) == pytest.approx(np.log(4 * 1.5) - 3)
    missed = Dwells([0], [1.5], complete=True, dead_time=0.25)
    assert erlang.loglik(missed) == pytest.approx(np.log(4 * 1.5) - 3 - (np.log(1.5) - 0.5))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Dwells([0, 0, 1, 0], [1, 1, 0.01, 1], dead_time=0.1), "row 2 lasts 0.01.*Dwells.cut"),
        (lambda: Dwells([[1], [1, 0]], [[1], [1, 1]], critical_time=2), "row 1 of record 1 is shut"),
        (lambda: Dwells([1, 0, 1], [1, 3, 1], critical_time=2), "row 1 is shut for 3"),
        (lambda: Dwells([1], [1], dead_time=0.5, critical_time=0.5), "longer than the dead_time"),
        (lambda: Dwells([0, 2], [1, 1], dead_time=0.1), "from 0 to 1"),
        (lambda: Dwells([0, 1], [1, np.nan]), r"durations\[1\] is NaN"),
        (lambda: Dwells([0, 1], [1]), "same length"),
        (lambda: Dwells([], []), "empty"),
        (lambda: Dwells([0], [1], dead_time=-1), "dead_time"),
        (lambda: Dwells([0], [1], covariates={"conc": [1, 2]}), "conc"),
        (lambda: CHANNEL.loglik([Dwells([0], [1]), Dwells([0], [1], covariates={"v": 1})]), "same covariates"),
        (lambda: CHANNEL.loglik([Dwells([0], [1]), Dwells([0, 2], [1, 1])]), r"row 1 of data\[1\] has state 2"),
        (lambda: CHANNEL.loglik(Dwells([0], [1e8], dead_time=1e7)), "unit of the durations"),
        (lambda: mechanism().loglik(Dwells([0], [1])), "conc"),
        (lambda: MultiState({("C", "O"): 1}).loglik(Dwells([0], [1])), "observed"),
        (lambda: MultiState({(0, 1): 1}, misread={(0, 1): 0.1}).loglik(Dwells([0], [1])), "misread"),
        (lambda: ILLNESS.loglik(Dwells([1], [1], dead_time=0.1)), "two observable states"),
        (lambda: ILLNESS.loglik(Dwells([[1], [1, 3, 2]], [[1], [1] * 3])), "row 1 of record 1 .* jump to state 2"),
        (lambda: MultiState({(0, 1): 1}).loglik(Dwells([0, 1, 0], [1] * 3, dead_time=0.1)), "no link"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
