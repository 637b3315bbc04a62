"""Fit an ER-CHMM by EM, for given Erlang orders or by a search over them."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from ..fitting.em.structures import order_sets
from ..fitting.options import EMKeywords, Options
from ..fitting.problem import fitter
from ..fitting.rounding.detection import Request
from ..hmm.cluster import ClusterEvents
from ..hmm.events import Events, is_dask
from .erchmm import ERCHMM, checked_orders
from .erchmm_problem import ERCHMMProblem
from .variants import METHODS


@fitter()
def fit_erchmm(
    x: Any,
    orders: ArrayLike | None = None,
    *,
    states: int | None = None,
    method: str = "auto",
    partitions: int | None = None,
    initial: str = "first",
    resolution: float | str = "auto",
    rounding: str | None = "auto",
    **em: Unpack[EMKeywords],
) -> ERCHMMProblem:
    """Fit an ER-CHMM to inter-arrival times by maximum likelihood.

    Give `orders`, `states` or a `start`.

    Parameters
    ----------
    x : array_like of shape (n,), or list of them
        The times, in any unit. An array may be memory-mapped, on a device, or Dask's. A list holds independent traces.
    orders : sequence of int, optional
        The Erlang order of each branch.
    states : int, optional
        Search every set of orders with this sum. `candidates` ranks them by log-likelihood.
    method : {"auto", "serial", "P-1", "P-2", "P-2-D", "P-3", "P-3-D"}
        The fused pass, or an algorithm of Bražėnas, Horváth and Telek. All give the same result.
    partitions : int, optional
        The number of parts of the trace that are processed in parallel. The default suits the device.
    initial : {"first", "mean", "stationary"}
        How the initial vector is estimated: from the first sample (exact EM), as the mean over all samples, or as the
        stationary distribution of the chain.
    resolution : float or "auto"
        The step of the grid that the values lie on, in their unit; 0 takes them as exact. "auto" finds the step, and
        uses it only where that changes the answer.
    rounding : {"auto", "nearest", "down", "up", "clock"}
        How the values were rounded; "clock" is for differences of two rounded time stamps. See :ref:`rounded-values`.
    **em
        The keywords of every EM fitter: `start` (a model, whose zeros stay zero), `max_iter`, `tol`, `n_starts`,
        `accelerate`, `rng`, `progress`, `callback` and `executor`. See :ref:`keywords`.

    Returns
    -------
    Fit
        Its `model` is an `ERCHMM`.

    Raises
    ------
    ValueError
        If `x` is empty, negative or not finite, or the model is past the :ref:`limits <limits>`.

    Warns
    -----
    FitWarning
        If the answer should not be taken at face value. The message names the cause: see :ref:`warnings`.

    Examples
    --------
    >>> import stoclib
    >>> model = stoclib.ERCHMM([1, 2], [0.5, 8], [[0.9, 0.1], [0.2, 0.8]])
    >>> fit = stoclib.fit_erchmm(model.rvs(50_000, rng=0), (1, 2))
    >>> fit.model.transitions.round(1)
    array([[0.9, 0.1],
           [0.2, 0.8]])
    """
    options = Options.of(em, ERCHMM)
    arrays.one_of(method, "method", ("auto", *METHODS))
    arrays.one_of(initial, "initial", ("first", "mean", "stationary"))
    partitions = None if partitions is None else arrays.count(partitions, "partitions")
    request = Request.of(resolution, rounding, as_given=not options.tol)
    structures = _structures(orders, states, options.start)
    if is_dask(x) and (method != "auto" or partitions or options.executor):
        raise ValueError("a Dask array is fitted where it lies: leave method, partitions and executor unset")
    events = ClusterEvents(x) if is_dask(x) else Events.checked(x)
    return ERCHMMProblem(
        events=events.on_grid(request),
        request=request,
        order_sets=structures,
        is_a_search=orders is None and options.start is None,
        method=method,
        partitions=partitions,
        initial=initial,
        options=options,
    )


def _structures(orders: ArrayLike | None, states: int | None, start: ERCHMM | None) -> list[tuple[int, ...]]:
    """Return the sets of Erlang orders to fit, after checking that the three arguments agree."""
    given = None if orders is None else tuple(checked_orders(orders).tolist())
    if start is not None:
        orders_of_start = tuple(start.orders.tolist())
        if given not in (None, orders_of_start):
            raise ValueError(f"orders {given} differ from those of start, {orders_of_start}")
        given = orders_of_start
    if given is None and states is None:
        raise ValueError("give orders, states or start")
    if given is None:
        return order_sets(arrays.count(states, "states", 1, _limits.BRANCHES), "states")
    if states is not None and (orders is not None or states != sum(given)):
        raise ValueError(f"give either states or the orders, {given}, not both")
    return [given]
