"""Draw a diagram of states: a box for each, and a labelled arrow for each link."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from .._arrays import Floats
from ..fitting.figures import StateDiagram
from . import style

_ITERATIONS = 200  # of stress majorisation
_BEND = 0.22  # of two arrows between the same states, as a share of their length
_MARGIN = 0.3  # around the boxes, in lengths of a link


def draw_diagram(axes: Any, diagram: StateDiagram) -> None:
    """Draw the diagram on Matplotlib's `axes`, in smaller letters if it has many states."""
    places = _places(len(diagram.states), list(diagram.links))
    size = float(np.clip(20 / np.sqrt(len(places)), 4, 10))
    look = {"ha": "center", "va": "center", "parse_math": False}
    box = {"boxstyle": "round,pad=0.4", "facecolor": style.PALE_BLUE, "edgecolor": style.BLUE}
    boxes = [
        axes.text(*place, name, size=size, bbox=box, **look) for place, name in zip(places, diagram.states, strict=True)
    ]
    for (source, target), label in diagram.links.items():
        bend = _BEND if (target, source) in diagram.links else 0.0
        ends = {"patchA": boxes[source].get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
        arrow = {"arrowstyle": "-|>", "color": style.BLUE, "connectionstyle": f"arc3,rad={bend}", **ends}
        axes.annotate("", places[target], places[source], arrowprops=arrow)
        x, y = places[target] - places[source]
        middle = places[source] + 0.45 * np.array([x, y]) + bend / 2 * np.array([y, -x])
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
        axes.text(*middle, label, size=0.8 * size, color=style.RED, bbox=backing, zorder=4, **look)
    low, high = places.min(axis=0) - _MARGIN, places.max(axis=0) + _MARGIN
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    axes.set_axis_off()


def _places(count: int, links: list[tuple[int, int]]) -> Floats:
    """Return points, (states, 2), whose distances are near those in the graph. The first state lies to the left."""
    adjacent = np.zeros((count, count))
    adjacent[tuple(np.transpose(links))] = 1.0
    distances = shortest_path(adjacent, directed=False)
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1
    weights = (1 - np.eye(count)) / np.maximum(distances, 1.0) ** 2
    inverse_laplacian = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, 1e-10)

    def relaxed(places: Floats) -> tuple[float, Floats]:
        """Lower the stress by majorisation (Gansner, Koren and North), and return it with the points."""
        for _ in range(_ITERATIONS):
            offsets = places[:, None] - places
            lengths = np.maximum(np.linalg.norm(offsets, axis=2), 1e-9)
            places = inverse_laplacian @ ((weights * distances / lengths)[..., None] * offsets).sum(axis=1)
        return float((weights * (lengths - distances) ** 2).sum()), places

    _, places = min(map(relaxed, np.random.default_rng(0).normal(size=(8, count, 2))), key=lambda found: found[0])
    places = places @ np.linalg.svd(places)[2].T  # the longest axis becomes horizontal
    return np.asarray(places * np.where(places[0] * [1, -1] > 0, -1, 1))
