"""What is drawn, read back from the figure and compared with SciPy and with closed forms."""

import io
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, stats

import stoclib
from stoclib.fitting import sample_figures
from stoclib.fitting.rounding.grid import Grid
from stoclib.phase_type import plots as phase_type_plots
from stoclib.phase_type.data import Observations
from stoclib.plotting import plot_replay
from stoclib.plotting.drawing import figure_of
from stoclib.queues.traffic import plots as traffic_plots
from tests.support import ERCHMM, GENERAL, MAP, TRUE_CHAIN, exponential, mmpp, mmpp_counts

pytestmark = pytest.mark.once

X = np.random.default_rng(0).exponential(size=300)
UNIT = exponential(1)
CASES = [
    (stoclib.Stable(0.6, 0.5), np.random.default_rng(0).standard_cauchy(500), ["Density", "Tails", "Q-Q"]),
    (GENERAL, np.floor(X * 9), ["Density", "Tails", "Q-Q"]),
    (GENERAL, stoclib.Grouped([0, 1, 2, np.inf], [np.nan, 4, 2]), ["Counts"]),
    (GENERAL, stats.CensoredData(X, left=[1], right=[2, 9]), ["Survival"]),
    (GENERAL, stats.CensoredData(right=[2, 9]), ["Survival"]),
    (ERCHMM, [X, X[:3]], ["Density", "Tails", "Q-Q", "Autocorrelation"]),
    (ERCHMM, stoclib.Counts([2, 2, 2], 3), ["Counts", "Dispersion", "Distribution"]),
    (TRUE_CHAIN, (np.arange(300) % 2, X), ["Dwell times in state 0", "Dwell times in state 1"]),
    (stoclib.SoftwareReliability(300, UNIT), np.sort(X), ["Mean value function", "Intensity"]),
]


def drawn(panels):
    return figure_of(panels, "").axes


def line(axes, label):
    (found,) = [line for line in axes.lines if line.get_label() == label]
    return found.get_xydata().T


def bars(axes):
    heights, edges, _ = axes.patches[0].get_data()
    return edges, heights


def area(axes):
    """The x of the first shaded area, with its lower and upper ends."""
    x, y = axes.collections[0].get_paths()[0].vertices.T
    distinct = np.unique(x)
    return distinct, *np.transpose([(y[x == each].min(), y[x == each].max()) for each in distinct])


def assert_curve(axes, function, label="model", rtol=1e-6):
    x, y = line(axes, label)
    assert_allclose(y, function(x), rtol=rtol, atol=1e-12)


def assert_density(axes, pdf):
    per_decade = axes.get_xscale() == "log"
    assert_curve(axes, lambda x: pdf(x) * (x * np.log(10) if per_decade else 1))


def bar_areas(axes):
    edges, heights = bars(axes)
    return edges, heights * np.diff(np.log10(edges) if axes.get_xscale() == "log" else edges)


def assert_bars_hold(axes, sample):
    edges, areas = bar_areas(axes)
    edges[[0, -1]] += 1e-12 * np.abs(edges[[0, -1]]) * [-1, 1]
    assert_allclose(areas, np.histogram(sample, edges)[0] / sample.size, atol=1e-12)
    assert areas.sum() > 0.85


def phase_type(initial, generator):
    """The density and the survival function, by the matrix exponential."""

    def states(x):
        return initial @ linalg.expm(np.multiply.outer(x, generator))

    return lambda x: states(x) @ -generator.sum(axis=1), lambda x: states(x).sum(axis=-1)


def stationary(generator):
    vector = linalg.null_space(generator.T, 1e-10)[:, 0]
    return vector / vector.sum()


def quantiles_of(distribution, size):
    """A sample without noise."""
    return distribution.ppf((np.arange(size) + 0.5) / size)


@pytest.mark.parametrize(("model", "data", "titles"), CASES)
def test_the_panels_of_each_family(model, data, titles):
    figure = stoclib.plot(model, data)
    figure.savefig(io.BytesIO(), dpi=30)
    assert [axes.get_title() for axes in figure.axes] == titles


def test_a_stable_law():
    true = stats.cauchy(1, 2)
    x = true.rvs(150, random_state=0)
    density, tails, quantiles = stoclib.plot(stoclib.Stable(1, 0, loc=1, scale=2), x).axes
    assert_curve(density, true.pdf)
    assert_bars_hold(density, x)
    median = np.median(x)
    levels = (np.arange(150) + 0.5) / 150
    assert_curve(tails, lambda distance: true.sf(median + distance), "model, upper")
    assert_curve(tails, lambda distance: true.cdf(median - distance), "model, lower")
    assert_allclose(line(tails, "data, upper"), [np.sort(x)[90:] - median, 1 - levels[90:]])
    assert_allclose(line(tails, "data, lower"), [median - np.sort(x)[:60], levels[:60]])
    assert_allclose(line(quantiles, "data"), [true.ppf(levels), np.sort(x)], rtol=1e-6)
    assert_curve(quantiles, lambda x: x)


@pytest.mark.parametrize(("x", "scale"), [(X[:150] + 1, "linear"), (X[:150] ** 2, "log")])
def test_a_phase_type_distribution(x, scale):
    pdf, sf = phase_type(GENERAL.initial, GENERAL.generator)
    density, tail, quantiles = stoclib.plot(GENERAL, x).axes
    assert density.get_xscale() == scale
    assert_density(density, pdf)
    assert_bars_hold(density, x)
    assert_curve(tail, sf)
    beyond = 1 - (np.arange(150) + 0.5) / 150
    assert_allclose(line(tail, "data"), [np.sort(x), beyond])
    assert_allclose(sf(line(quantiles, "data")[0]), beyond, rtol=1e-6)


def test_any_distribution_gets_curves_and_bands():
    models = [stats.gamma(3, scale=scale) for scale in [2, *np.linspace(0.8, 1.2, 41)]]
    density, tail, _ = drawn(sample_figures.panels(models, models[0].rvs(200, random_state=0)))
    assert_curve(density, models[0].pdf)
    x, low, high = area(tail)
    assert_allclose([low, high], [stats.gamma.sf(x, 3, scale=0.81), stats.gamma.sf(x, 3, scale=1.19)])
    assert [text.get_text() for text in tail.get_legend().get_texts()] == ["data", "model", "95% band"]


@pytest.mark.parametrize("rounding", ["nearest", "down", "up", "clock"])
def test_rounded_values_meet_the_probabilities_of_their_cells(rounding):
    x = quantiles_of(stats.expon, 20_000)
    offset = {"nearest": 0.5, "down": 0, "up": 1, "clock": np.arange(x.size) * 0.618034 % 1}[rounding]
    rounded = np.floor(2 * x + offset) / 2
    data = replace(Observations.of(rounded), grid=Grid(0.5, rounding))
    density, tail, _ = drawn(phase_type_plots.panels([UNIT], data))
    values, heights = line(density, "model")
    assert_allclose(heights / 2, [np.mean(rounded == value) for value in values], atol=5e-4)
    assert_bars_hold(density, rounded)
    borders, beyond = line(tail, "data")
    assert_allclose(beyond, np.exp(-borders), rtol=0.02 * (rounding == "clock"), atol=2e-4)


def test_a_grid_is_detected():
    density = stoclib.plot(stoclib.Stable(1, 0), stats.cauchy.rvs(size=500, random_state=0).round()).axes[0]
    assert_curve(density, lambda x: stats.cauchy.cdf(x + 0.5) - stats.cauchy.cdf(x - 0.5))


def test_grouped_counts():
    data = stoclib.Grouped([0, 1, 2, 4, np.inf], [50, np.nan, 9, 1])
    (axes,) = drawn(phase_type_plots.grouped_panels([UNIT, exponential(2), exponential(2)], data))
    assert_array_equal(bars(axes)[1], [50, 0, 9, 1])

    def expected(rate):
        probabilities = -np.diff(np.exp(-rate * data.breaks))
        return 60 * probabilities / (1 - probabilities[1])

    assert_allclose(line(axes, "model")[1, :-1], expected(1))
    assert_allclose(area(axes)[2][:-1], np.append(expected(2)[0], expected(2)[:-1]))  # the higher side of each step
    assert [(text.get_position(), text.get_text().strip()) for text in axes.texts] == [((1.5, 0), "missing")]


# ---- Weights, late entry and censoring


def thinned(size=200_000):
    """Exponential values, of which one in 5,000 of those below 0.5, and one in 100 of the rest, carries the weight."""
    x = quantiles_of(stats.expon, size)
    heavy, light = x[2500:80_000:5000], x[80_050::100]
    return np.append(heavy, light), np.append(np.full(heavy.size, 5000.0), np.full(light.size, 100.0))


def importance_sampled():
    x = np.linspace(0.005, 59.995, 6000)
    return x, 1e-3 * np.exp(-x)


def with_zero_weights():
    return np.append(quantiles_of(stats.expon, 2000), np.full(3000, 1e6)), np.append(np.ones(2000), np.zeros(3000))


@pytest.mark.parametrize("sample", [thinned, importance_sampled, with_zero_weights])
def test_weights_show_no_misfit(sample):
    density, tail, quantiles = drawn(phase_type_plots.panels([UNIT], Observations(*sample())))
    edges, areas = bar_areas(density)
    assert_allclose(np.cumsum(areas), stats.expon.cdf(edges[1:]), atol=0.015)
    assert edges[-1] < 30
    x, beyond = line(tail, "data")
    assert_allclose(beyond[x < 15], np.exp(-x[x < 15]), rtol=0.02)
    assert np.abs(np.diff(beyond)).max() < 0.03
    assert_allclose(*line(quantiles, "data"), rtol=0.05, atol=0.01)


def test_counts_as_weights_give_the_picture_of_the_repeated_values():
    x = stats.gamma(9).rvs(1500, random_state=0).round()
    values, counts = np.unique(x, return_counts=True)
    repeated = drawn(sample_figures.panels([stats.gamma(9)], x))
    weighted = drawn(sample_figures.panels([stats.gamma(9)], values, counts.astype(float)))
    assert_allclose(np.concatenate(bars(weighted[0])), np.concatenate(bars(repeated[0])))
    assert set(map(tuple, line(repeated[1], "data").T)) <= set(map(tuple, line(weighted[1], "data").T))


def test_weights_set_the_range_of_the_bins():
    x = np.linspace(-30, 30, 6001)
    density, *_ = drawn(sample_figures.panels([stats.norm()], x, stats.norm.pdf(x), are_times=False))
    assert_allclose(bars(density)[0][[0, -1]], stats.norm.ppf([0.002, 0.998]), atol=0.01)


def test_the_kaplan_meier_curve_is_scipys():
    data = stats.CensoredData.right_censored(np.minimum(X, X[::-1]), X[::-1] < X)
    (axes,) = stoclib.plot(UNIT, data).axes
    assert_curve(axes, stats.ecdf(data).sf.evaluate, "data (Kaplan-Meier)")
    assert_curve(axes, stats.expon.sf)


@pytest.mark.parametrize("censoring", ["none", "right", "inspected once", "rounded down"])
@pytest.mark.parametrize("entry", ["none", "at 3", "staggered"])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_late_entry_and_censoring_show_no_misfit(censoring, entry, is_weighted):
    rng = np.random.default_rng(0)
    true = stats.gamma(2)
    size = 10_000
    ages = {"none": np.zeros(size), "at 3": np.full(size, 3.0), "staggered": rng.uniform(0, 3, size)}[entry]
    x = true.isf(true.sf(ages) * rng.random(size))
    weights = np.ones(size)
    if is_weighted:  # most of the early deaths get no weight, and the others make up for them
        weights = np.where(x - ages < 1, 4.0 * (np.arange(size) % 4 == 0), 1.0) / 7
    limits = ages + rng.uniform(0, 5, size)
    is_exact = {"right": x < limits, "inspected once": np.zeros(size, bool)}.get(censoring, np.ones(size, bool))
    intervals = np.column_stack([np.where(x < limits, ages, limits), np.where(x < limits, limits, np.inf), weights])
    data = Observations(x[is_exact], weights[is_exact], intervals[~is_exact], entries=np.column_stack([ages, weights]))
    if censoring == "rounded down":
        data = replace(data, values=np.floor(4 * x) / 4, grid=Grid(0.25, "down"))
    axes = drawn(phase_type_plots.panels([stoclib.PhaseType([1, 0], [[-1, 1], [0, -1]])], data))
    if len(axes) > 1:
        times, shares = line(axes[1], "data")
        origin = 0
    else:
        times, shares = line(axes[0], "data (Kaplan-Meier)")
        origin = times[0]
        assert_curve(axes[0], lambda t: true.sf(t) / true.sf(origin))
        times[1:] += 0.125 * (censoring == "rounded down")  # a step is at the middle of its cell
    assert origin == 3 if entry == "at 3" else origin < 1
    # One inspection gives a noisy estimate. Counting each interval at its middle would be off by 0.3.
    assert np.abs(shares - true.sf(times) / true.sf(origin)).max() < (0.1 if censoring == "inspected once" else 0.03)


def test_a_fit_is_drawn_with_its_entries_and_weights():
    x = 3 + quantiles_of(stats.expon, 1000)
    axes = stoclib.plot(stoclib.fit_phase_type(x, 1, entry=np.full(1000, 3.0)), x).axes[0]
    assert_curve(axes, lambda t: np.exp(3 - t), rtol=0.01)
    times, shares = line(axes, "data (Kaplan-Meier)")
    assert_allclose(shares, np.exp(3 - times), atol=1e-3)
    x, weights = thinned()
    assert_allclose(*line(stoclib.plot(stoclib.fit_phase_type(x, 1, weights=weights), x).axes[2], "data"), rtol=0.01)


# ---- Processes


BMAP = stoclib.BMAP([MAP.D0, 0.25 * MAP.D1, 0.75 * MAP.D1])


@pytest.mark.parametrize(("model", "as_map"), [(MAP, MAP), (ERCHMM, ERCHMM.to_map()), (BMAP, MAP)])
def test_an_arrival_process(model, as_map):
    traces = [X[:200], X[200:]]
    data = (traces, [np.ones(200, int), np.ones(100, int)]) if model is BMAP else traces
    density, tail, _, correlation = stoclib.plot(model, data).axes
    times = np.linalg.inv(-as_map.D0)
    embedded = times @ as_map.D1
    initial = stationary(embedded - np.eye(len(embedded)))
    pdf, sf = phase_type(initial, as_map.D0)
    assert_density(density, pdf)
    assert_bars_hold(density, X)
    assert_curve(tail, sf)

    def moment(lag):
        return (initial @ times @ np.linalg.matrix_power(embedded, int(lag)) @ times).sum()

    squared_mean = (initial @ times).sum() ** 2
    assert_curve(correlation, np.vectorize(lambda lag: (moment(lag) - squared_mean) / (2 * moment(0) - squared_mean)))
    products = sum(np.correlate(trace - X.mean(), trace - X.mean(), "full")[trace.size - 1 :][:99] for trace in traces)
    assert_curve(correlation, lambda lags: products[lags.astype(int)] / products[0], "data")


@pytest.mark.parametrize("rates", [(3, 20), (150, 200)])
def test_counts(rates):
    model = mmpp(np.divide(rates, 2), [0.05, 0.15])
    counts = mmpp_counts(rates, [0.1, 0.3], 400).counts
    over_time, dispersion, distribution = stoclib.plot(model, stoclib.Counts(counts, 2)).axes
    mean = np.dot([0.75, 0.25], rates)
    assert_allclose(area(over_time), [2 * np.arange(400), counts, counts])
    assert_curve(over_time, lambda t: mean)
    excess = 2 * 0.75 * 0.25 * (np.ptp(rates) / 2) ** 2 / (0.2 * mean / 2)
    assert_curve(dispersion, lambda t: 1 + excess * (1 + np.expm1(-0.2 * t) / (0.2 * t)))
    for width, index in line(dispersion, "data").T:
        sums = np.convolve(counts, np.ones(int(width / 2)), "valid")
        assert index == pytest.approx(sums.var() / (counts.mean() * width / 2))

    assert_bars_hold(distribution, counts)
    roots = np.exp(2j * np.pi * np.arange(512) / 512)
    generating_function = linalg.expm(2 * (model.D0 + np.multiply.outer(roots, model.D1))).sum(axis=2) @ [0.75, 0.25]
    pmf = np.fft.fft(generating_function).real / 512
    assert_curve(distribution, lambda k: pmf[k.astype(int)])


@pytest.mark.parametrize("as_counts", [False, True])
def test_poisson_traffic(as_counts):
    rng = np.random.default_rng(0)
    data = stoclib.Counts(rng.poisson(6, 5000), 3) if as_counts else rng.exponential(0.5, 30_000)
    first, dispersion, waits = drawn(traffic_plots.panels([stoclib.MAP([[-2]], [[2]])], data))
    assert first.get_title() == ("Counts" if as_counts else "Density")
    assert_curve(dispersion, np.ones_like)
    assert_curve(dispersion, np.ones_like, "data", rtol=0.4)
    assert_curve(waits, lambda load: load**2 / (1 - load), "model: mean")
    assert_curve(waits, lambda load: load**2 / (1 - load), "trace", rtol=0.4 if as_counts else 0.3)
    assert_curve(waits, lambda load: load / (1 - load) * np.log(100 * load), "99th percentile", rtol=1e-3)


def test_dwell_times():
    states = np.arange(300) % 2
    rates = TRUE_CHAIN.generator
    for state, axes in enumerate(stoclib.plot(TRUE_CHAIN, (states, X / 50)).axes):
        own, other = np.roll([[0, 1], [2, 3]], state, axis=0)
        entering = stationary(rates)[other] @ rates[np.ix_(other, own)]
        assert_density(axes, phase_type(entering / entering.sum(), rates[np.ix_(own, own)])[0])
        assert_bars_hold(axes, (X / 50)[:-1][states[:-1] == state])  # the last dwell is not complete


def test_apparent_dwell_times():
    chain = stoclib.BivariateChain([[-1, 1], [3, -3]], 1)
    axes = stoclib.plot(chain, (np.arange(300) % 2, 0.1 + 4 * X), dead_time=0.1).axes[0]
    times, heights = line(axes, "model")
    assert not heights[times < 0.1].any()
    mean = np.exp(3 * 0.1) * (1 + 1 / 3) - 1 / 3  # Colquhoun and Sigworth
    assert integrate.trapezoid(heights * times, np.log10(times)) == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize("data", [np.sort(X), ([1, 2, 4], [60, 25, 12])])
def test_a_fault_log(data):
    times, counts = data if isinstance(data, tuple) else (data, np.ones(300))
    found, intensity = stoclib.plot(stoclib.SoftwareReliability(100, exponential(2)), data).axes
    assert_curve(found, lambda t: 100 * -np.expm1(-2 * t))
    assert_allclose(line(found, "data"), [times, np.cumsum(counts)])
    assert_curve(intensity, lambda t: 200 * np.exp(-2 * t))
    edges, areas = bar_areas(intensity)
    assert_allclose(np.cumsum(areas), np.cumsum(counts)[np.searchsorted(times, edges[1:], "right") - 1])


# ---- Queues, trees and fits


def test_a_queue():
    wait, length = stoclib.plot(stoclib.Queue(stoclib.MAP([[-1]], [[1]]), exponential(2))).axes
    assert_curve(wait, lambda t: np.exp(-t) / 2)
    assert_curve(length, lambda n: 0.5 ** (n + 1))


def test_a_replay():
    waits = np.append(np.arange(101.0), np.nan)
    over_time, tail = plot_replay(np.ones(102), waits).axes
    assert_allclose(area(over_time), [np.arange(1, 102), waits[:-1], waits[:-1]])
    assert_curve(tail, lambda wait: 1 - wait / 100, "data")


def test_a_fault_tree():
    tree = stoclib.FaultTree(("or", "a", "b"), {"a": stats.expon(), "b": 0.5})
    logic, probability, importance = stoclib.plot(tree, 2).axes
    assert sorted(text.get_text() for text in logic.texts) == ["a", "b", "or"]
    times, values = probability.lines[0].get_data()
    assert_allclose(values, 1 - np.exp(-times) / 2)
    criticalities = np.array([np.exp(-2), 1 - np.exp(-2)]) / (2 - np.exp(-2))
    assert_allclose([bar.get_width() for bar in importance.patches], criticalities)


def test_the_history_of_a_fit():
    fit = replace(stoclib.fit_phase_type(X, 1), history=[-9, -3, -1, -1])
    assert_array_equal(stoclib.plot(fit, X).axes[-1].lines[0].get_data(), [[1, 2], [8, 2]])


def test_residuals():
    histogram, tails, correlation, drift = stoclib.plot(stoclib.diagnose(UNIT, X[:200])).axes
    scores = stats.norm.ppf(stats.expon.cdf(X[:200]))
    assert_bars_hold(histogram, stats.expon.cdf(X[:200]))
    ranks = np.arange(1, 201)
    expected = stats.norm.ppf(ranks / 201)
    assert_allclose(line(tails, "data"), [expected, np.sort(scores) - expected], atol=1e-9)
    assert_allclose(area(tails)[1], stats.norm.ppf(stats.beta.ppf(0.025, ranks, 201 - ranks)) - expected)
    products = np.correlate(scores - scores.mean(), scores - scores.mean(), "full")[199:]
    assert_allclose(line(correlation, "scores")[1], products[1:31] / products[0], atol=1e-9)
    assert_allclose(area(correlation)[2], 1.96 / np.sqrt(200), rtol=1e-4)
    assert_allclose(line(drift, "data")[1], scores.reshape(50, 4).mean(axis=1), atol=1e-9)


def test_a_fits_own_entries_apply_only_to_its_own_data(tmp_path):
    x = 3 + np.random.default_rng(0).exponential(1, 1000)
    entry = np.full(1000, 3.0)
    fit = stoclib.fit_phase_type(x, 1, entry=entry)
    stoclib.save(fit, tmp_path / "fit.json")
    loaded = stoclib.load(tmp_path / "fit.json")
    for figure in stoclib.plot(fit, x), stoclib.plot(loaded, x, entry=entry):
        (axes,) = [axes for axes in figure.axes if axes.get_title() != "History"]
        assert_curve(axes, stats.expon(3, x.mean() - 3).sf, rtol=1e-3)
        times, shares = line(axes, "data (Kaplan-Meier)")
        assert_allclose(shares, (x > times[:, None]).mean(axis=1), atol=0.011)
    for other in x + 1, x[:500]:
        assert_bars_hold(stoclib.plot(fit, other).axes[0], other)


def test_a_fits_own_weights_apply_only_to_its_own_data(tmp_path):
    weights = 1 + 4 * (X > 1)
    fit = stoclib.fit_phase_type(X, 1, weights=weights, tol=0, max_iter=2)
    stoclib.save(fit, tmp_path / "fit.json")
    loaded = stoclib.load(tmp_path / "fit.json")
    for figure in stoclib.plot(fit, X), stoclib.plot(loaded, X, weights=weights):
        assert_bars_hold(figure.axes[0], X.repeat(weights))
    for other in 2 * X, X[:200]:
        assert_bars_hold(stoclib.plot(fit, other).axes[0], other)
