"""Statistics that the summaries of several families of times share."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from .._arrays import Floats
from .problem import Comparison

MOMENTS: dict[str, Callable[[Any], Any]] = {
    "mean": lambda model: model.mean(),
    "squared CV": lambda model: model.var() / model.mean() ** 2,
}


def compared_moments(model: Any, times: Floats) -> list[Comparison]:
    """Return the mean and the squared coefficient of variation."""
    seen = float(times.mean()), float((times / times.mean()).var())
    return [Comparison(name, value, moment(model)) for (name, moment), value in zip(MOMENTS.items(), seen, strict=True)]


def quantiles(
    levels: Sequence[float] = (0.5, 0.9, 0.99), distribution: Callable[[Any], Any] = lambda model: model
) -> dict[str, Callable[[Any], Any]]:
    """Return functions of a model that give quantiles of its `distribution`, by name."""

    def quantile(level: float, model: Any) -> Any:
        return distribution(model).ppf(level)

    return {f"{level:.0%} quantile": partial(quantile, level) for level in levels}


OF_A_PROCESS = {
    **MOMENTS,
    "lag-1 correlation": lambda model: model.acf(1),
    **quantiles(distribution=lambda model: model.marginal()),
}
