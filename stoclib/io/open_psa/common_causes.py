"""Expand a common-cause group into independent events, one for each set of members that can fail together.

Let Q be the probability that one of the n members fails, for any cause. The event for a set of k members has the
probability Q_k, and a member fails if any event of a set that holds it occurs:

    beta-factor     Q_1 = (1 - beta) Q,  Q_n = beta Q
    MGL             Q_k = rho_2 ... rho_k (1 - rho_(k+1)) Q / C(n - 1, k - 1)
    alpha-factor    Q_k = k alpha_k / (alpha_1 + 2 alpha_2 + ... + n alpha_n) Q / C(n - 1, k - 1)
    phi-factor      Q_k = phi_k Q
"""

import itertools
import math

from ... import _limits
from ...reliability.trees.expressions import Term, applied, value_of
from ..xml_elements import Element
from .definitions import Definition, Definitions, members_of
from .stochastic_layer import ExpressionReader
from .syntax import children, whole_number

_MODELS = ("beta-factor", "MGL", "alpha-factor", "phi-factor")
_ROUNDED_SUM = 0.011  # rounded factors, such as 0.33 three times, may miss a sum of 1 by this much


class CommonCauseGroup:
    """The members of a group, and the probability of each size of set."""

    def __init__(self, group: Definition, definitions: Definitions, expressions: ExpressionReader) -> None:
        element = group.element
        model = element.attribute("model")
        if model not in _MODELS:
            element.refuse(f"needs one of the models {', '.join(_MODELS)}, not {model!r}")
        members = [definitions.event(reference, group.scope) for reference in members_of(group)]
        self._members = [definitions.events.label(member) for member in members]
        size = len(members)
        if size < 2:
            element.refuse("needs two members or more")

        distribution, factor_elements = _parts(element)
        total = expressions.probability(distribution, group.scope)
        by_level = _by_level(factor_elements, model, size)
        factors = {level: expressions.probability(factor, group.scope) for level, factor in by_level.items()}
        if model in ("alpha-factor", "phi-factor") and all(value_of(factor) == 0 for factor in factors.values()):
            element.refuse("needs a factor above 0")
        means = [value_of(factor) for factor in factors.values()]
        if model == "phi-factor" and None not in means and abs(sum(filter(None, means)) - 1) > _ROUNDED_SUM:
            element.refuse(f"needs phi-factors that add up to 1, not to {sum(filter(None, means)):.6g}")
        shares = _shares(model, factors, size)
        self._probabilities = {k: applied("mul", share, total) for k, share in shares.items() if share != 0}
        if sum(math.comb(size - 1, k - 1) for k in self._probabilities) > _limits.TREE_EVENTS:
            element.refuse(f"expands into over {_limits.TREE_EVENTS:,} events, the limit: give it fewer levels")

    def causes(self, member: str) -> dict[str, Term]:
        """Return the events that fail a member, by names such as "[pump-a pump-b]", and their probabilities."""
        place = self._members.index(member)
        others = [k for k in range(len(self._members)) if k != place]
        causes = {}
        for size, probability in self._probabilities.items():
            for companions in itertools.combinations(others, size - 1):
                names = [self._members[k] for k in sorted((place, *companions))]
                causes[f"[{' '.join(names)}]"] = probability
        return causes


def _parts(group: Element) -> tuple[Element, list[Element]]:
    """Return a group's distribution, and its factors."""
    distributions = []
    factors = []
    for part in children(group):
        if part.tag == "distribution":
            distributions.append(part)
        elif part.tag != "members":
            factors += children(part) if part.tag == "factors" else [part]
    for factor in factors:
        if factor.tag != "factor":
            factor.refuse("cannot stand in a common-cause group")
    if len(distributions) != 1 or not factors:
        group.refuse("needs one <distribution>, and a <factor> or more")
    return distributions[0], factors


def _by_level(factors: list[Element], model: str, size: int) -> dict[int, Element]:
    """Return the factors by their levels. A factor that states no level follows the one before it."""
    if model == "beta-factor":
        if len(factors) > 1:
            factors[1].refuse("is a second factor, but the beta-factor model has only one")
        return {size: factors[0]}
    lowest = 2 if model == "MGL" else 1
    by_level: dict[int, Element] = {}
    level = lowest - 1
    for factor in factors:
        level = whole_number(factor, "level", lowest, size) if "level" in factor.attributes else level + 1
        if level in by_level or level > size:
            factor.refuse(f"is one too many: the group takes one factor for each level from {lowest} to {size}")
        by_level[level] = factor
    if missing := set(range(lowest, max(by_level))) - by_level.keys():
        by_level[max(by_level)].refuse(f"needs a factor of level {min(missing)} before it")
    return dict(sorted(by_level.items()))


def _shares(model: str, factors: dict[int, Term], size: int) -> dict[int, Term]:
    """Return Q_k / Q for each size k of a set. Factors above the highest given level are 0."""
    if model == "phi-factor":
        return factors
    if model == "beta-factor":
        return {1: applied("sub", 1.0, factors[size]), size: factors[size]}
    of_all_sets: dict[int, Term] = {}
    if model == "MGL":
        at_least: Term = 1.0
        for k in range(1, max(factors) + 1):
            following = factors.get(k + 1, 0.0)
            of_all_sets[k] = applied("mul", at_least, applied("sub", 1.0, following))
            at_least = applied("mul", at_least, following)
    else:
        weights = {k: applied("mul", float(k), factor) for k, factor in factors.items()}
        total = applied("add", *weights.values())
        of_all_sets = {k: applied("div", weights[k], total) for k in factors if factors[k] != 0}
    return {k: applied("div", share, float(math.comb(size - 1, k - 1))) for k, share in of_all_sets.items()}
