"""The distribution of one apparent dwell, evaluated on the host. It serves plots and residuals, not fitting."""

import numpy as np

from .._arrays import Floats
from .apparent import Apparent
from .history import FINE
from .missed import ApparentRates, first_hidden_states


class ApparentDwell:
    """An apparent dwell in the observable `state`.

    `start` is the distribution of the hidden state one dead time into the first dwell of a record.
    """

    def __init__(self, model: ApparentRates, dead_time: float, state: int) -> None:
        self._apparent = Apparent(model.generator[None] * dead_time, model.sizes)
        self._dead_time = dead_time
        self._state = state
        self.start = first_hidden_states(self._apparent, model.initial)[state].value[0, 0]

    def pdf(self, times: Floats) -> Floats:
        """Return the density of the first dwell of a record."""
        since_detection = times / self._dead_time - 1
        densities = self._read(np.maximum(since_detection, 0.0))[..., :-1].sum(axis=-1) @ self.start
        return np.where(since_detection >= 0, np.maximum(densities, 0.0), 0.0)

    def mean(self) -> float:
        """Return the mean of the first dwell of a record, including the missed dwells within it."""
        return self._dead_time * float(self.start @ self._apparent.mean_lengths(self._state)[0])

    def survivals(self, times: Floats) -> Floats:
        """Return the probability that the dwell outlasts each time, from each hidden state: (time, hidden state)."""
        return np.clip(self._read(times / self._dead_time)[..., -1], 0.0, 1.0)

    def _read(self, u: Floats) -> Floats:
        """Evaluate the panels at `u` dead times as `cl/bivariate/panels.cl` does, giving (time, hidden, column)."""
        panels = self._apparent.history(self._state, float(u.max(initial=0.0)), FINE).panels(1 / self._dead_time)
        octaves_per_unit = 1 + panels.grades
        is_in_the_tail = u >= panels.head_length
        octaves_before = np.where(is_in_the_tail, panels.head_length * octaves_per_unit - 1, u // 1 * octaves_per_unit)
        y = np.where(is_in_the_tail, u / panels.head_length, u % 1 * 2.0**panels.grades)
        exponents = np.frexp(np.maximum(y, 1.0))[1] - 1
        octaves = octaves_before + exponents + np.ldexp(y, -exponents)
        numbers, places = np.divmod(FINE.panels * octaves, 1)
        panel = numbers.astype(int)
        x = 2 * places[:, None] - 1

        coefficients = panels.coefficients.value[0]  # (panel, power of x, entry)
        values = np.zeros((u.size, coefficients.shape[-1]))
        for power in reversed(range(coefficients.shape[1])):
            values = values * x + coefficients[panel, power]
        values *= np.exp(panels.logs[0, panel, None] + panels.slopes[0, panel, None] * x)
        return values.reshape(u.size, self.start.size, values.shape[1] // self.start.size)
