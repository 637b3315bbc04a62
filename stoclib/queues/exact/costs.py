"""What an exact method may cost. Costs are counted, never timed, so the choice of method is the same everywhere."""

_FLOPS_PER_SECOND = 3e10  # of a matrix product on one core
_SECONDS_PER_CALL = 1.5e-6  # of a NumPy function on small arrays
_LONGEST = 600.0  # seconds; an iteration that would take longer is refused even if the effort is unlimited


class NoExactMethod(ValueError):
    """A queue, or one of its measures, has no exact method that is affordable. The message says why."""


class TooSlow(NoExactMethod):
    """An exact method exists, but would take longer than is allowed."""


def cost(flops: float = 0.0, calls: float = 0.0) -> float:
    """Return the seconds for `flops` at the speed of a matrix product, and for `calls` to NumPy."""
    return flops / _FLOPS_PER_SECOND + calls * _SECONDS_PER_CALL


class WorkBudget:
    """The `seconds` that one computation may take. `what` names the computation in a refusal."""

    def __init__(self, seconds: float, what: str) -> None:
        self.left = min(seconds, _LONGEST)
        self._allowed = self.left
        self._what = what

    def require(self, seconds: float) -> None:
        """Raise `NoExactMethod` unless `seconds` are left."""
        if seconds > self.left:
            total = self._allowed - self.left + seconds
            raise TooSlow(f"{self._what} would take {total:.2g} s or more, and {self._allowed:g} s are allowed")

    def spend(self, seconds: float) -> None:
        """Account for work that is about to start, or refuse it."""
        self.require(seconds)
        self.left -= seconds
