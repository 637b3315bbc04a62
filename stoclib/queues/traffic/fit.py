"""Fit a model that predicts the queues of a trace."""

from typing import Any

from ... import _arrays as arrays
from ... import _limits
from ..._arrays import Seed
from ...arrivals.counts.data import Counts
from ...fitting.options import Options
from ...fitting.problem import fitter
from ...hmm.events import Events
from .problem import CountsTraffic, GapsTraffic, TrafficProblem


@fitter()
def fit_traffic(x: Any, *, states: int | None = None, rng: Seed = 0, progress: bool | None = None) -> TrafficProblem:
    """Fit a stationary Markov model that reproduces the queues of a trace, at any load and for any service time.

    The model does not maximise the likelihood, so do not compare fits by `loglik`. See :doc:`/traffic`.

    Parameters
    ----------
    x : array_like of shape (n,), or Counts
        The gaps between arrivals, in any unit.
    states : int, optional
        The maximum number of states of the model. With fewer states, a `Queue` can have more servers.
    rng : int or numpy.random.Generator
        Seeds the starting points, and the service times with which the trace is replayed.
    progress : bool, optional
        Whether to show a progress bar. By default it appears on a terminal or in a notebook, after a second.

    Returns
    -------
    Fit
        Its `model` is an `ERCHMM`, or for `Counts` an MMPP. Its `calibration` gives, for each fitted statistic, the
        largest factor by which the model and the trace differ.

    Raises
    ------
    ValueError
        If `x` is too short, negative or not finite.

    Warns
    -----
    FitWarning
        If the trace is short or not stationary, or the model does not reproduce its queues, at one server or in a
        pool of 10 to 300 erlangs.

    Examples
    --------
    >>> import numpy as np
    >>> import stoclib
    >>> gaps = np.random.default_rng(0).exponential(1.0, 20_000)
    >>> fit = stoclib.fit_traffic(gaps)
    >>> print(f"{stoclib.Queue(fit.model, service=0.5).mean_wait():.2f}")
    0.25
    """
    most = None if states is None else arrays.count(states, "states", 1, _limits.TRAFFIC_STATES)
    options = Options(progress=progress)
    fields: dict[str, Any] = {"most_states": most, "rng": arrays.independent_generator(rng), "options": options}
    if isinstance(x, Counts):
        return CountsTraffic.filled(x, **fields)
    return GapsTraffic(events=Events.checked(arrays.floats(x, "x", 1)), **fields)
