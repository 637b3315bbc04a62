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
    """Fit a stationary Markov model that has the queues of a trace, at any load and for any service distribution.

    The model does not maximise the likelihood, so its `loglik` ranks nothing. See :doc:`/traffic`.

    Parameters
    ----------
    x : array_like of shape (n,), or Counts
        The gaps between arrivals, in any unit.
    states : int, optional
        The most that the model may have. Fewer leave room for more servers in a `Queue`.
    rng : int or numpy.random.Generator
        Seeds the starts and the replays.
    progress : bool, optional
        Whether to show a bar. By default one shows on a terminal or in a notebook, after a second.

    Returns
    -------
    Fit
        Its `model` is an `ERCHMM`, or for `Counts` an MMPP. Its `calibration` has the largest factor between model and
        trace for each statistic that was fitted.

    Raises
    ------
    ValueError
        If `x` is too short, negative or not finite.

    Warns
    -----
    FitWarning
        If the trace is short or not stationary, or the model misses its queues.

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
    fields: dict[str, Any] = {
        "most_states": most,
        "rng": arrays.independent_generator(rng),
        "options": Options(progress=progress),
    }
    if isinstance(x, Counts):
        return CountsTraffic(data=x, **fields)
    return GapsTraffic(events=Events.checked(arrays.floats(x, "x", 1)), **fields)
