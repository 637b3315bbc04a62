"""Judge a model against the replay of a trace, on loads and service laws that no fit is calibrated on."""

import math
import warnings

import numpy as np
from scipy import stats

from stoclib import Queue, replay

LOADS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
DISTRIBUTIONS = {
    "exponential": lambda mean: stats.expon(scale=mean),
    "constant": lambda mean: mean,
    "log-normal": lambda mean: stats.lognorm(math.sqrt(math.log(5)), scale=mean / math.sqrt(5)),  # a squared CV of 4
}
ARRIVALS_REPLAYED = 3_000_000  # with several draws of the service times


def replayed(x, service, **system):
    draws = 1 if np.isscalar(service) else min(-(-ARRIVALS_REPLAYED // x.size), 20)
    return np.array([replay(x, service, rng=100 + seed, **system) for seed in range(draws)])


def factor(ratios):
    return float(np.exp(np.abs(np.log(ratios)).max(initial=0)))


def queue_misses(model, x, laws=DISTRIBUTIONS, loads=LOADS):
    """The largest factor between model and trace, for each question about a queue."""
    ratios = {"mean": [], "quantile": [], "loss": [], "four servers": []}
    with warnings.catch_warnings(action="ignore"):  # that an approximated law may be off by a few percent
        for law, load in ((DISTRIBUTIONS[name], load) for name in laws for load in loads):
            service, slower = law(load * x.mean()), law(4 * load * x.mean())
            queue, waits = Queue(model, service), replayed(x, service)
            ratios["mean"].append(queue.mean_wait() / waits.mean())
            if load <= 0.8:
                ratios["quantile"].append(queue.wait_ppf(0.99) / np.quantile(waits, 0.99, axis=1).mean())
            if (loss := np.isnan(replayed(x, service, capacity=50)).mean()) > 1e-3:
                ratios["loss"].append(Queue(model, service, capacity=50).loss() / loss)
            ratios["four servers"].append(Queue(model, slower, 4).mean_wait() / replayed(x, slower, servers=4).mean())
    return {name: factor(values) for name, values in ratios.items()}


def dispersion_miss(model, x):
    times, widths = np.cumsum(x), np.geomspace(x.mean() / 2, x.sum() / 100, 15)
    counts = [np.bincount((times / width).astype(int))[:-1] for width in widths]
    return factor(model.idc(widths) / [each.var() / each.mean() for each in counts])


def kolmogorov(law, x):
    values, ties = np.unique(x, return_counts=True)
    above, chances = np.cumsum(ties) / x.size, law.cdf(values)
    return max((above - chances).max(), (chances - above + ties / x.size).max())
