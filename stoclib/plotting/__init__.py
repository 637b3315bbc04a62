"""Draw a model against its data."""

import math
from typing import Any

from .._extras import optional
from ..arrivals.map import BMAP
from ..arrivals.process import ArrivalProcess
from ..bivariate.chain import BivariateChain
from ..fitting.result import Fit
from ..phase_type.distribution import PhaseType
from ..reliability.software import SoftwareReliability
from ..stable.law import Stable
from . import distributions, processes
from .style import Panel


def plot(fit_or_model: Any, data: Any) -> Any:
    """Return a matplotlib `Figure` that compares a model with `data`; for a `Fit`, with its history too.

    `data` is what was fitted. Where that is two arguments, give them as a pair: (x, sizes),
    (states, durations) or (times, counts).
    """
    model = fit_or_model.model if isinstance(fit_or_model, Fit) else fit_or_model
    panels: list[Panel]
    if isinstance(model, Stable | PhaseType):
        panels = distributions.panels(model, data)
    elif isinstance(model, ArrivalProcess):
        panels = processes.arrival_panels(
            model, data[0] if isinstance(model, BMAP) and isinstance(data, tuple) else data
        )
    elif isinstance(model, BivariateChain):
        panels = processes.dwell_panels(model, data)
    elif isinstance(model, SoftwareReliability):
        panels = processes.fault_panels(model, data)
    else:
        raise ValueError(f"plot takes a Fit or a model that can be fitted, not {type(model).__name__}")
    title = type(model).__name__
    if isinstance(fit_or_model, Fit):
        title += f": log-likelihood {fit_or_model.loglik:.8g}, AIC {fit_or_model.aic:.8g}"
        if fit_or_model.n_iter > 1:
            panels.append(lambda axes: processes.history(axes, fit_or_model))
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    figure = optional("matplotlib.figure", "plotting").Figure(
        figsize=(4.4 * columns, 3.3 * rows + 0.3), layout="constrained"
    )
    figure.suptitle(title)
    for index, draw in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, index))
    return figure
