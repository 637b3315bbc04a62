"""Stochastic expressions: a component's probability as a function of the mission time and of random deviates.

Expressions form a directed acyclic graph. A deviate that several components share is one object, and is drawn once.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ... import _arrays as arrays
from ..._model import Immutable
from .formula import listed
from .operations import NEVER_NEGATIVE, OPERATORS, check_arguments, operation

Term: TypeAlias = "float | Expression"


class Expression(Immutable):
    """A node of the graph. Its `value` is that with every deviate at its mean, or None if it depends on the time."""

    arguments: tuple[Term, ...] = ()
    operator = ""
    is_random = False
    value: float | None = None


class MissionTime(Expression):
    """The time at which the tree is evaluated. `TIME` is the only one."""

    operator = "time"

    def __reduce__(self) -> str:
        return "TIME"

    def __repr__(self) -> str:
        return "'time'"


TIME = MissionTime()


class Sampled(Expression):
    """A deviate that the host draws from a SciPy `distribution`."""

    operator = "scipy"
    is_random = True
    distribution: Any

    def __init__(self, distribution: Any) -> None:
        try:
            mean = distribution.mean()
        except TypeError:
            raise ValueError("has a distribution without its parameters: write stats.beta(2, 98), say") from None
        if np.ndim(mean) or not math.isfinite(mean):
            raise ValueError(f"needs one distribution with a finite mean, but the mean is {mean}")
        vars(self).update(distribution=distribution, value=float(mean))

    def __repr__(self) -> str:
        return f"<deviate of mean {self.value:g}>"


class Applied(Expression):
    """One of the format's operators, applied to its arguments."""

    def __init__(self, operator: str, arguments: Sequence[Term]) -> None:
        form = operation(operator, len(arguments))
        values = [value_of(argument) for argument in arguments]
        check_arguments(form, values)
        vars(self).update(operator=operator, arguments=tuple(arguments))
        vars(self).update(is_random=form.draw is not None or any(map(is_random, arguments)))
        if None not in values:
            with np.errstate(all="ignore"):
                vars(self).update(value=float(form.value(*map(np.float64, values))))

    def __repr__(self) -> str:
        shown = ("(...)" if isinstance(argument, Applied) else repr(argument) for argument in self.arguments)
        return f"({self.operator!r}, {', '.join(shown)})"


def applied(operator: str, *arguments: Term) -> Term:
    """Apply an operator. The result is a plain number if it depends neither on the time nor on a deviate."""
    expression = Applied(operator, arguments)
    return expression if expression.value is None or expression.is_random else expression.value


def value_of(term: Term) -> float | None:
    """Return a term's value with every deviate at its mean, or None if it depends on the time."""
    return term.value if isinstance(term, Expression) else term


def is_random(term: Any) -> bool:
    """Return whether a term, or a component, holds a deviate."""
    return isinstance(term, Expression) and term.is_random


def is_scipy_distribution(value: Any) -> bool:
    """Return whether a value is one of SciPy's distributions, or of its newer random variables."""
    return hasattr(value, "support") and (hasattr(value, "rvs") or hasattr(value, "icdf"))


def in_order(terms: Iterable[Any]) -> list[Expression]:
    """Return the expressions among `terms`, and all that they depend on, each once and after its arguments."""
    ordered: dict[Expression, None] = {}
    waiting = [term for term in terms if isinstance(term, Expression)][::-1]
    while waiting:
        missing = [term for term in waiting[-1].arguments if isinstance(term, Expression) and term not in ordered]
        waiting += reversed(missing)
        if not missing:
            ordered[waiting.pop()] = None
    return list(ordered)


@np.errstate(all="ignore")
def evaluated(
    terms: Iterable[Any], time: Any, trace: Any = None, given: Callable[[Expression], Any] | None = None
) -> dict[Expression, Any]:
    """Return the value of each expression at a time, or at an array of times.

    Deviates count at their means. With a `trace` they are drawn instead, and `given` supplies those of the host.
    """
    values: dict[Expression, Any] = {}
    for expression in in_order(terms):
        if expression is TIME:
            values[expression] = time
        elif trace is None and expression.value is not None:
            values[expression] = np.float64(expression.value)
        elif isinstance(expression, Applied):
            form = operation(expression.operator, len(expression.arguments))
            inputs = [values[x] if isinstance(x, Expression) else np.float64(x) for x in expression.arguments]
            values[expression] = form.draw(trace, *inputs) if form.draw and trace else form.value(*inputs)
            for name, argument, value in zip(form.arguments, expression.arguments, inputs, strict=True):
                if name in NEVER_NEGATIVE and isinstance(argument, Expression):
                    values[expression] = np.where(value < 0, np.nan, values[expression])
        elif given:
            values[expression] = given(expression)
    return values


def as_rows(terms: Iterable[Any]) -> tuple[list[list[Any]], dict[Expression, int]]:
    """Return expressions as a flat table, to compare or to save them, and the row of each.

    A row is an operator and its arguments. An argument is a number, or [k] for the expression of an earlier row k.
    """
    numbers = {expression: number for number, expression in enumerate(in_order(terms))}
    rows: list[list[Any]] = []
    for expression in numbers:
        arguments = [[numbers[x]] if isinstance(x, Expression) else x for x in expression.arguments]
        rows.append(
            [expression.operator, *([expression.distribution] if isinstance(expression, Sampled) else arguments)]
        )
    return rows, numbers


def from_rows(rows: Iterable[Sequence[Any]]) -> list[Expression]:
    """Return the expression of each row of a table from `as_rows`."""
    expressions: list[Expression] = []
    for operator, *arguments in rows:
        earlier = [x[0] for x in arguments if isinstance(x, list) and x]
        if not all(0 <= number < len(expressions) for number in earlier):
            raise ValueError(f"expression {len(expressions)} must come after its arguments")
        if operator == TIME.operator:
            expressions.append(TIME)
        elif operator == Sampled.operator:
            expressions.append(Sampled(*arguments))
        elif operator in OPERATORS:
            terms = [expressions[x[0]] if isinstance(x, list) and x else float(x) for x in arguments]
            expressions.append(Applied(operator, terms))
        else:
            raise ValueError(f"the operator {operator!r} is unknown")
    return expressions


class TupleParser:
    """Turns nested tuples into expressions. Over all its calls, a named parameter or a SciPy object is one deviate."""

    def __init__(self) -> None:
        self._parameters: dict[Hashable, tuple[Any, Term]] = {}
        self._distributions: dict[int, Sampled] = {}

    def parse(self, part: Any) -> Term:
        """Return the term for a tuple, a number, "time" or a SciPy distribution."""
        if isinstance(part, Expression):
            return part
        if isinstance(part, str) and part == TIME.operator:
            return TIME
        if is_scipy_distribution(part):
            if id(part) not in self._distributions:
                self._distributions[id(part)] = Sampled(part)
            return self._distributions[id(part)]
        if isinstance(part, bool) or arrays.is_number(part):
            return float(arrays.floats(part, "an argument", 0))
        if not (isinstance(part, tuple) and part and isinstance(part[0], str)):
            raise ValueError(f"holds {part!r}, which is not a number, 'time', a SciPy distribution or an expression")
        operator, *arguments = part
        if operator == "parameter":
            return self._parameter(arguments)
        if operator not in OPERATORS:
            common = ["exponential", "Weibull", "GLM", "periodic-test", "lognormal-deviate", "mul", "parameter"]
            raise ValueError(f"has the unknown operator {operator!r}; among the known ones are {listed(common)}")
        terms = [self.parse(argument) for argument in arguments]
        try:
            return applied(operator, *terms)
        except ValueError as error:
            raise ValueError(f"holds {operator!r}, which {error}") from None

    def _parameter(self, arguments: list[Any]) -> Term:
        if len(arguments) != 2 or not isinstance(arguments[0], str):
            raise ValueError("holds a parameter that is not written as ('parameter', name, expression)")
        name, definition = arguments
        if name not in self._parameters:
            self._parameters[name] = definition, self.parse(definition)
        first_definition, term = self._parameters[name]
        if first_definition is not definition and first_definition != definition:
            raise ValueError(f"defines the parameter {name!r} in a second way")
        return term
