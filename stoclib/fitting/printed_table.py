"""The printed table of a fit: estimates with their standard errors and Wald intervals."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Literal, NamedTuple

_LARGEST_EXPONENT = 700.0  # exp() of more overflows


class FittedValue(NamedTuple):
    """A parameter of a model. A model lists them in its method `_estimates`.

    `scale` is the scale on which its interval is symmetric. `ratio` names e^value, such as "hazard ratio", if that is
    what people report; the interval is then that of the ratio.
    """

    name: str
    value: float
    scale: Literal["linear", "log", "logit"] = "linear"
    ratio: str = ""

    def interval(self, stderr: float, level: float) -> tuple[float, float]:
        """Return the Wald interval of the value."""
        half_width = NormalDist().inv_cdf((1 + level) / 2) * stderr
        value = self.value
        if self.scale == "linear":
            return value - half_width, value + half_width
        if self.scale == "log":
            factor = _exp(half_width / value) if value > 0 else math.inf
            return value / factor, value * factor if value > 0 else math.inf
        if not 0 < value < 1:
            return 0.0, 1.0
        factor = _exp(half_width / (value * (1 - value)))
        odds_against = (1 - value) / value
        return 1 / (1 + odds_against * factor), 1 / (1 + odds_against / factor)


def table(estimates: Sequence[FittedValue], stderr: dict[str, float], level: float) -> str:
    """Return a block of lines for the plain parameters, and one for each kind of ratio."""
    blocks = []
    for ratio in dict.fromkeys(estimate.ratio for estimate in estimates):
        heading = ["", "coefficient", "std. error", ratio] if ratio else ["", "estimate", "std. error"]
        heading += [f"{100 * level:g}% interval"] + ["p"] * bool(ratio)
        rows = [_row(each, stderr.get(each.name), level) for each in estimates if each.ratio == ratio]
        blocks.append(aligned([heading, *rows]))
    return "\n\n".join(blocks)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Return rows of cells as lines, with the first column on the left and the others on the right."""
    widths = [max(len(row[column]) for row in rows if column < len(row)) for column in range(max(map(len, rows)))]
    lines = []
    for name, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=False)]
        lines.append("  ".join([name.ljust(widths[0]), *padded]).rstrip())
    return "\n".join(lines)


def _row(estimate: FittedValue, stderr: float | None, level: float) -> list[str]:
    """Return the cells of one estimate. One without a standard error was not fitted."""
    cells = [estimate.name, f"{estimate.value:.4g}"]
    if stderr is None:
        return [*cells, "fixed"]
    if not math.isfinite(stderr):
        return [*cells, "unknown"]
    cells.append(f"{stderr:.3g}")
    low, high = estimate.interval(stderr, level)
    if not estimate.ratio:
        return [*cells, f"{low:.4g} to {high:.4g}"]
    p_value = math.erfc(abs(estimate.value) / stderr / math.sqrt(2)) if stderr else 0.0
    shown_p = f"{p_value:.2g}" if p_value >= 1e-4 else "<0.0001"
    # A ratio near 1, as for a covariate in small units, needs more digits to tell its limits apart.
    digits = 4 + min(max(math.ceil(-math.log10(stderr)) - 3, 0), 12) if stderr else 4
    return [*cells, f"{_exp(estimate.value):.{digits}g}", f"{_exp(low):.{digits}g} to {_exp(high):.{digits}g}", shown_p]


def _exp(exponent: float) -> float:
    return math.exp(exponent) if exponent < _LARGEST_EXPONENT else math.inf
