"""Other probabilities for a tree's components, and random ones, against SciPy's distributions and closed forms."""

import pickle

import numpy as np
import pytest
from scipy import stats

import stoclib
from stoclib import FaultTree
from tests.support import exponential

LOGIC = ("or", "a", ("and", "b", "c"))
PLAIN = FaultTree(LOGIC, {"a": 0.01, "b": exponential(0.1), "c": 0.2})
UNIFORM = ("parameter", "u", ("uniform-deviate", 0.1, 0.9))
SIGMA = np.log(3) / stats.norm.ppf(0.95)


def draws_of(expression, t=None, n=20_000):
    return FaultTree("a", {"a": expression}).uncertainty(t, n)


def test_other_probabilities_broadcast():
    t, a, c = np.array([1.0, 5.0, 1.0]), np.array([[0.0], [0.5]]), np.array([0.1, 0.2, 1])
    true = a + (1 - a) * c * -np.expm1(-0.1 * t)
    np.testing.assert_allclose(PLAIN.probability(t, components={"a": a, "c": c}), true, rtol=1e-14)
    assert PLAIN.probability(components={"b": 1}) == pytest.approx(0.208)
    assert PLAIN.probability(1, components={"b": []}).shape == (0,)


@pytest.mark.parametrize(
    ("deviate", "distribution"),
    [
        (("uniform-deviate", 0.1, 0.3), stats.uniform(0.1, 0.2)),
        (("normal-deviate", 0.5, 0.05), stats.norm(0.5, 0.05)),
        (("lognormal-deviate", 1e-3, 3, 0.95), stats.lognorm(SIGMA, scale=1e-3 * np.exp(-(SIGMA**2) / 2))),
        (("lognormal-deviate", -9, 1.5), stats.lognorm(1.5, scale=np.exp(-9))),
        (("gamma-deviate", 0.05, 1e-3), stats.gamma(0.05, scale=1e-3)),
        (("gamma-deviate", 1e6, 1e-7), stats.gamma(1e6, scale=1e-7)),
        (("beta-deviate", 0.5, 3000), stats.beta(0.5, 3000)),
        (("histogram", 0, 0.1, 3, 0.2, 0, 0.6, 1), stats.rv_histogram(([3, 0, 1], [0, 0.1, 0.2, 0.6]), density=False)),
        (("mul", 1, stats.beta(2, 5)), stats.beta(2, 5)),
        (("mul", 1, stats.Uniform(a=0.1, b=0.2)), stats.uniform(0.1, 0.1)),
    ],
)
def test_deviates_have_their_distributions(profile, deviate, distribution):
    assert stats.kstest(draws_of(deviate), distribution.cdf).pvalue > 1e-3
    assert FaultTree("a", {"a": deviate}).probability() == pytest.approx(distribution.mean())


def test_a_discrete_deviate():
    values, counts = np.unique(draws_of(("discrete-deviate", 1, 0.1, 0, 0.2, 3, 0.3)), return_counts=True)
    assert values.tolist() == [0.1, 0.3]
    assert stats.binomtest(counts[0], counts.sum(), 0.25).pvalue > 1e-3


def test_the_kernel_computes_what_numpy_does(profile):
    def expressions(x):
        names = ["abs", "acos", "asin", "atan", "cos", "sin", "tan", "cosh", "sinh", "tanh", "exp", "sqrt", "not"]
        yield from (("div", (name, x), 3) for name in names)
        yield from (("div", ("neg", (name, x)), 3) for name in ("log", "log10"))
        yield from (("div", (name, ("mul", x, 4)), 4) for name in ("ceil", "floor"))
        yield from (
            (name, x, 0.4) for name in ("mod", "pow", "min", "max", "mean", "eq", "df", "lt", "gt", "leq", "geq")
        )
        yield "ite", ("and", ("gt", x, 0.5), ("or", 0, x)), ("sqrt", ("sub", x, 0.5)), 0.1
        yield "GLM", x, ("mul", x, 0.01), 0.1, "time"
        yield "Weibull", 100, ("add", x, 1), 5, "time"
        yield "periodic-test", 0.01, ("mul", x, 30), 3, "time"
        yield "periodic-test", 0.01, x, ("mul", x, 30), 3, "time"
        yield "periodic-test", ("mul", x, 0.01), 0.02, 0.1, 20, 3, 0.01, 2, False, x, 0.1, "time"

    drawn = draws_of(UNIFORM, n=5)
    by_numpy = [[FaultTree("a", {"a": each}).probability(150) for each in expressions(x)] for x in drawn]
    by_kernel = [draws_of(each, 150, n=5) for each in expressions(UNIFORM)]
    np.testing.assert_allclose(by_kernel, np.transpose(by_numpy), rtol=1e-11)


def test_only_what_is_shared_is_drawn_once():
    def mean(deviate):
        return FaultTree(("and", "a", "b"), {"a": deviate, "b": deviate}).uncertainty().mean()

    assert mean(("uniform-deviate", 0, 1)) == pytest.approx(1 / 4, abs=0.01)
    assert mean(("parameter", "p", ("uniform-deviate", 0, 1))) == pytest.approx(1 / 3, abs=0.01)
    both = dict.fromkeys("bc", stats.uniform()) | {"a": 0}
    assert PLAIN.uncertainty(components=both).mean() == pytest.approx(1 / 3, abs=0.01)


def test_draws_depend_neither_on_the_launches_nor_on_the_time(profile, small_buffers):
    tree = FaultTree("a", {"a": ("exponential", ("mul", ("gamma-deviate", 2, 0.1), stats.uniform()), "time")})
    whole = tree.uncertainty([1, 3, np.nan], 1001)
    np.testing.assert_allclose(1 - whole[1], (1 - whole[0]) ** 3, rtol=1e-12)
    assert np.isnan(whole[2]).all()
    assert not np.isin(tree.uncertainty(1, 1001, rng=1), whole).any()
    small_buffers(8192)
    np.testing.assert_array_equal(tree.uncertainty(1, 1001), whole[0])


def test_draws_do_not_depend_on_the_order_of_the_diagram(monkeypatch):
    found = []
    for order in ("abc", "cba"):
        tree = FaultTree(("or", *"abc"), {name: ("beta-deviate", 1, 9 + ord(name)) for name in "abc"})
        monkeypatch.setitem(vars(tree), "_variables", list(order))  # the diagram of "or" is that of any order
        found.append(tree.uncertainty(n=20))
    np.testing.assert_allclose(*found, rtol=1e-14)


def test_a_multiple_of_the_time_still_gives_a_lifetime():
    worn = ("Weibull", ("uniform-deviate", 10, 30), 1, 6, ("mul", 2, "time"))
    assert FaultTree("a", {"a": worn}).mean() == pytest.approx(13)
    assert FaultTree("a", {"a": ("exponential", 0.1, ("mul", "time", 4))}).mean() == pytest.approx(2.5)


def test_a_rate_of_zero_gives_an_infinite_mean():
    assert FaultTree("a", {"a": ("exponential", 0, "time")}).mean() == np.inf


def test_the_plot_shows_every_periodic_test():
    tree = FaultTree("a", {"a": ("periodic-test", 1e-5, 720, 0, "time")})
    failed = stoclib.plot(tree, 87_600).axes[1].lines[0].get_ydata()
    peaks = failed[:-1][np.diff(failed) < 0]
    assert peaks == pytest.approx([720e-5] * (87_600 // 720), rel=0.03)


def test_the_models_of_a_bootstrap():
    lifetimes = np.random.default_rng(0).exponential(10, 100)
    replicates = stoclib.bootstrap(stoclib.fit_phase_type(lifetimes, 1), lifetimes, 40)
    draws = PLAIN.uncertainty(2, 2000, components={"a": 0, "b": replicates, "c": replicates})
    np.testing.assert_allclose(np.unique(draws), sorted(model.cdf(2) ** 2 for model in replicates.models))


def test_scipys_random_variables_are_lifetimes():
    new = 40 * stats.make_distribution(stats.weibull_min)(c=1.5)
    trees = [FaultTree(LOGIC, {"a": a, "b": a, "c": 0.5}) for a in (new, stats.weibull_min(1.5, scale=40))]
    assert trees[0].probability([0, 3, 90]) == pytest.approx(trees[1].probability([0, 3, 90]), rel=1e-12)
    assert trees[0].mean() == pytest.approx(trees[1].mean(), rel=1e-9)
    if hasattr(stats, "Binomial"):  # from SciPy 1.16
        assert FaultTree("a", {"a": stats.Binomial(n=5, p=0.5)}).probability(1.5) == pytest.approx(6 / 32)


def test_shared_deviates_are_saved(tmp_path):
    belief = ("parameter", "p", stats.beta(2, 5))
    tree = FaultTree(LOGIC, {"a": ("beta-deviate", 1, 9), "b": belief, "c": belief})
    stoclib.save(tree, tmp_path / "tree.json")
    assert stoclib.load(tmp_path / "tree.json") == pickle.loads(pickle.dumps(tree)) == tree
    assert tree != FaultTree(LOGIC, {**tree.components, "c": ("parameter", "p", stats.beta(2, 5))})


def test_warnings():
    with pytest.warns(stoclib.FitWarning, match="all draws are equal"):
        assert PLAIN.uncertainty(2, 3) == pytest.approx([PLAIN.probability(2)] * 3)
    with pytest.warns(stoclib.FitWarning, match="outside") as caught:
        draws = draws_of(("normal-deviate", 0.5, 0.5), n=1001)
    assert f"{np.isin(draws, [0, 1]).sum()} of 1,001" in str(caught[0].message)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PLAIN.probability(1, components={"z": 0.1}), "no component 'z'"),
        (lambda: PLAIN.probability(1, components={"a": [0.1, np.nan]}), r"\[1\] is NaN"),
        (lambda: PLAIN.probability([1, 2], components={"a": [0.1] * 3}), "broadcast"),
        (lambda: PLAIN.uncertainty(components={"a": stats.beta(1, 2)}), "give a time"),
        (lambda: PLAIN.uncertainty(1, 0), "n must be"),
        (lambda: PLAIN.uncertainty(1, components={"a": [0.1, 0.2]}), "each of 10000"),
        (lambda: PLAIN.uncertainty(1, components={"a": stats.expon(scale=900)}), "a mean of 900"),
        (lambda: PLAIN.uncertainty(1, components={"a": stats.beta}), "without its parameters"),
        (lambda: draws_of(("sqrt", ("normal-deviate", 0.1, 0.1))), "undefined in"),
        (lambda: draws_of(("GLM", 0, 1e-4, ("normal-deviate", 0.1, 0.04), "time"), 8000), "undefined in"),
        (lambda: draws_of(("periodic-test", 1e-5, ("normal-deviate", 720, 300), 0, "time"), 8000), "undefined in"),
        (lambda: draws_of(("Weibull", ("normal-deviate", 720, 300), 2, 0, "time"), 80), "undefined in"),
        (lambda: PLAIN.probability(1, components={"a": ("exponential", 1, "time")}), "give an expression to"),
        (lambda: draws_of(("lognormal", 0.1, 3)), "unknown operator"),
        (lambda: draws_of(("mul", UNIFORM, ("parameter", "u", 0.5))), "second way"),
        (lambda: FaultTree("a", {"a": ("mul", 0.1, "time")}).probability([1, 20]), "has 2 at time 20"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
