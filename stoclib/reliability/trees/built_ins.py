"""The probability that a component is failed at a time, by the built-in models of the Open-PSA format.

An argument is a number, an array over time, or a `RandomRow` row of draws. So the formulas serve host and device.
"""

from typing import Any, NamedTuple

import numpy as np

from .tracing import RandomRow

_ROUNDING = 1e-12  # a time this close, relatively, to the start of a test is taken to be that start
_DRAWN_DIGITS = 24  # binary digits of the number of tests, if their schedule is drawn and so the number is not known


def exponential(rate: Any, time: Any) -> Any:
    """Return the probability of a failure by `time`, at a constant rate."""
    return -np.expm1(rate * -time)


def repairable(on_demand: Any, rate: Any, repair_rate: Any, time: Any) -> Any:
    """Return the unavailability of a two-state Markov chain, which starts failed with probability `on_demand`."""
    total = rate + repair_rate
    return on_demand * np.exp(total * -time) + rate * _integral_of_decay(total, time)


def weibull(scale: Any, shape: Any, shift: Any, time: Any) -> Any:
    """Return the distribution function of a Weibull lifetime that begins at `shift`."""
    return -np.expm1(-np.power(np.maximum(time - shift, 0.0) / scale, shape))


def renewed_by_tests(rate: Any, interval: Any, first: Any, time: Any) -> Any:
    """Return the unavailability of a component that each periodic test renews at once."""
    tests = np.ceil((time * (1 - _ROUNDING) - first) / interval)  # a test that is due just now has not renewed it yet
    return exponential(rate, np.where(tests > 0, time - first - (tests - 1) * interval, time))


def repaired_after_tests(rate: Any, repair_rate: Any, interval: Any, first: Any, time: Any) -> Any:
    """Return the unavailability of a component whose tests are perfect and take no time, but whose repairs do."""
    return periodically_tested(rate, rate, repair_rate, interval, first, 0.0, 0.0, 1.0, 1.0, 0.0, time)


class _Condition(NamedTuple):
    """The probabilities of a tested component's three states."""

    working: Any
    failed: Any
    in_repair: Any


def periodically_tested(
    rate: Any,
    rate_in_test: Any,
    repair_rate: Any,
    interval: Any,
    first: Any,
    caused_by_test: Any,
    duration: Any,
    is_available_in_test: Any,
    coverage: Any,
    bad_restart: Any,
    time: Any,
) -> Any:
    """Return the unavailability of a periodically tested component, from a Markov chain with three states.

        0        first                          first + interval
        | operate | test, for duration | operate | test | ...

    A failure stays hidden until a test finds it, and its repair begins when that test ends. A component that is in
    repair when a test begins is not tested.
    """

    def repair(in_repair: Any, span: Any) -> _Condition:
        slower = np.minimum(rate, repair_rate)
        restarted = repair_rate * np.exp(slower * -span) * _integral_of_decay(np.abs(rate - repair_rate), span)
        working = (1 - bad_restart) * restarted
        failed = np.maximum(exponential(repair_rate, span) - working, 0.0)
        return _Condition(in_repair * working, in_repair * failed, in_repair * np.exp(repair_rate * -span))

    def operate(before: _Condition, span: Any) -> _Condition:
        repaired = repair(before.in_repair, span)
        working = before.working * np.exp(rate * -span) + repaired.working
        failed = before.failed + before.working * exponential(rate, span) + repaired.failed
        return _Condition(working, failed, repaired.in_repair)

    def passing(before: _Condition, span: Any) -> Any:
        return before.working * (1 - caused_by_test) * np.exp(rate_in_test * -span)

    def test(before: _Condition, span: Any) -> _Condition:
        repaired = repair(before.in_repair, span)
        broken = caused_by_test + (1 - caused_by_test) * exponential(rate_in_test, span)
        failed = before.failed + before.working * broken
        return _Condition(
            working=passing(before, span) + repaired.working,
            failed=(1 - coverage) * failed + repaired.failed,
            in_repair=coverage * failed + repaired.in_repair,
        )

    periods = np.maximum(np.floor((time * (1 + _ROUNDING) - first) / interval), 0.0)
    one_period = [operate(test(_Condition(*start), duration), interval - duration) for start in np.eye(3)]
    at_last_test = _after_periods(operate(_Condition(1.0, 0.0, 0.0), first), one_period, periods)

    elapsed = np.maximum(time - first - periods * interval, 0.0)
    in_test = np.minimum(elapsed, duration)
    now = operate(test(at_last_test, in_test), elapsed - in_test)
    is_withdrawn = (elapsed <= duration) * (is_available_in_test == 0)
    unavailability = now.failed + now.in_repair + is_withdrawn * passing(at_last_test, in_test)
    return np.where(time > first, unavailability, exponential(rate, time))


def _integral_of_decay(rate: Any, time: Any) -> Any:
    """Return the integral of exp(-rate s) over s from 0 to `time`."""
    return np.where(rate == 0, time, exponential(rate, time) / rate)


def _after_periods(condition: _Condition, matrix: list[_Condition], periods: Any) -> _Condition:
    """Multiply a condition by a power of one period's transition matrix, by repeated squaring."""

    def moved(row: _Condition) -> _Condition:
        return _Condition(*(sum(row[i] * matrix[i][j] for i in range(3)) for j in range(3)))

    if isinstance(periods, RandomRow):
        digits = _DRAWN_DIGITS
    else:
        digits = int(np.max(periods, where=np.isfinite(periods), initial=0)).bit_length()
    for _ in range(digits):
        is_odd = np.fmod(periods, 2.0)
        condition = _Condition(*(np.where(is_odd, *pair) for pair in zip(moved(condition), condition, strict=True)))
        matrix = [moved(row) for row in matrix]
        periods = np.floor(periods / 2)
    return _Condition(*(np.where(periods == 0, probability, np.nan) for probability in condition))
