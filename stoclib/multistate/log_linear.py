"""The log-linear design: from a model's parameters and a row of covariates to its log-rates, and back for gradients.

    log_rates[link] = sum over f of coefficients[link, f] * features[f]
    coefficients    = constant + slopes @ theta

The *features* are 1, the logarithm of each covariate that a rate's string names, and each covariate that has an effect.
`theta` holds the logarithm of each parameter of the rates, then each effect, and then the log-odds of each misreading
against the correct reading. A fixed misreading has the logarithm of its probability instead, so that the others do not
move it. Fixed parameters and detailed balance confine `theta` to an affine subspace.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .. import _arrays as arrays
from .._arrays import Bools, Floats, Ints
from .rate_strings import Monomial

LOG_OF_ZERO = -1e5  # the feature of a covariate that is 0: any rate that it multiplies is then exactly 0

_ROUNDING = 1e-9  # a smaller pivot, or a smaller imbalance of a cycle's log-rates, counts as zero


class Coefficients(NamedTuple):
    """What a likelihood depends on, for a batch of parameter vectors. Its gradient has the same form.

    `rates` is (batch, links, features). `readings` is (batch, states, labels): the probability that each state is seen
    as each label. In a gradient, `readings` is the derivative by the logarithms of those probabilities.
    """

    rates: Floats
    readings: Floats


class LogLinear:
    """The structure of a multi-state model in numbers, without the values of its parameters.

    Attributes
    ----------
    sources, targets : ndarray of shape (links,)
        The states that each link joins.
    label_of : ndarray of shape (states,)
        The label that each state shows when it is read correctly.
    changes_label, can_be_left : ndarray of shape (links,) and (states,)
        Whether a link leads to another label, and whether any such link leaves a state's label.
    names : list of str
        The parameters, in the order of theta. The slices `of_rates`, `of_effects` and `of_misreadings` divide them.
    factors, regressors : list of str
        The covariates in the rates' strings, and the terms with effects. The features follow this order.
    constant, slopes : ndarray of shape (links, features) and (links, features, parameters)
    """

    def __init__(
        self,
        links: Sequence[tuple[int, int]],
        label_of: Sequence[int],
        monomials: Sequence[Monomial],
        rate_parameters: Sequence[str],
        effects: Mapping[str, tuple[int, str]],
        misreadings: Mapping[str, tuple[int, int]],
        fixed: Collection[str],
    ) -> None:
        """`effects` maps a name to (link, covariate), and `misreadings` maps a name to (state, label)."""
        self.sources, self.targets = np.array(links, np.int64).T
        self.label_of: Ints = np.array(label_of, np.int64)
        self.changes_label = self.label_of[self.sources] != self.label_of[self.targets]
        self.can_be_left = np.isin(self.label_of, self.label_of[self.sources[self.changes_label]])
        self.names = [*rate_parameters, *effects, *misreadings]
        self.of_rates = slice(0, len(rate_parameters))
        self.of_effects = slice(self.of_rates.stop, self.of_rates.stop + len(effects))
        self.of_misreadings = slice(self.of_effects.stop, len(self.names))
        self.misread_states, self.misread_labels = np.array([*misreadings.values()], np.int64).reshape(-1, 2).T
        self.is_fixed = np.array([name in fixed for name in self.names], bool)
        self._is_held = self.is_fixed[self.of_misreadings]

        in_strings = dict.fromkeys(name for monomial in monomials for name in monomial.powers)
        self.factors = [name for name in in_strings if name not in rate_parameters]
        self.regressors = list(dict.fromkeys(covariate for _, covariate in effects.values()))
        self.constant = np.zeros((len(links), 1 + len(self.factors) + len(self.regressors)))
        self.slopes = np.zeros((*self.constant.shape, len(self.names)))
        for link, monomial in enumerate(monomials):
            self.constant[link, 0] = monomial.log_factor
            for name, power in monomial.powers.items():
                if name in rate_parameters:
                    self.slopes[link, 0, self.names.index(name)] = power
                else:
                    self.constant[link, 1 + self.factors.index(name)] = power
        for parameter, (link, covariate) in enumerate(effects.values(), self.of_effects.start):
            self.slopes[link, 1 + len(self.factors) + self.regressors.index(covariate), parameter] = 1.0

    # ---- From parameters to rates

    def theta(self, values: Floats) -> Floats:
        """Return theta, given the parameters as the user sees them: rates, effects and probabilities."""
        misread = values[self.of_misreadings]
        correct = 1 - np.bincount(self.misread_states, misread)[self.misread_states]
        odds = np.where(self._is_held, misread, misread / correct)
        return np.concatenate([np.log(values[self.of_rates]), values[self.of_effects], np.log(odds)])

    def values(self, theta: Floats) -> Floats:
        """Invert `theta`."""
        misread = self._readings(theta[None])[0, self.misread_states, self.misread_labels]
        return np.concatenate([np.exp(theta[self.of_rates]), theta[self.of_effects], misread])

    def values_jacobian(self, theta: Floats) -> Floats:
        """Return the derivatives of `values`, (value, theta)."""
        values = self.values(theta)
        misread = values[self.of_misreadings]
        is_same_state = self.misread_states[:, None] == self.misread_states
        free = misread * ~self._is_held
        shares = free / (1 - is_same_state @ (misread - free))  # of what the fixed misreadings leave
        values[self.of_effects] = 1.0
        jacobian = np.diag(values)
        jacobian[self.of_misreadings, self.of_misreadings] -= is_same_state * np.outer(free, shares)
        return jacobian

    def coefficients(self, thetas: Floats) -> Coefficients:
        """Return the coefficients of `thetas`, which is (batch, parameters)."""
        changes = thetas @ self.slopes.reshape(self.constant.size, -1).T
        return Coefficients(self.constant + changes.reshape(-1, *self.constant.shape), self._readings(thetas))

    def theta_gradient(self, at: Coefficients, gradient: Coefficients) -> Floats:
        """The adjoint of `coefficients`: return the gradient by theta, (batch, parameters)."""
        result = gradient.rates.reshape(-1, self.constant.size) @ self.slopes.reshape(self.constant.size, -1)
        if not self.misread_states.size:
            return result
        chances, slopes = at.readings * self._are_shared(), gradient.readings * self._are_shared()
        by_log_odds = slopes - chances * slopes.sum(axis=2, keepdims=True) / chances.sum(axis=2, keepdims=True)
        result[:, self.of_misreadings] = by_log_odds[:, self.misread_states, self.misread_labels]
        return result

    def features(self, values: Floats) -> Floats:
        """Return the features, (features, rows), given the `factors` and then the `regressors`, (covariates, rows)."""
        result = np.concatenate([np.ones((1, values.shape[1])), values])
        for feature, name in enumerate(self.factors, 1):
            result[feature] = self._logarithm(result[feature], feature, name)
        return result

    def generators(self, rates: Floats) -> Floats:
        """Return the generators, (..., states, states), whose links have the `rates`, (..., links)."""
        size = len(self.label_of)
        result = np.zeros((*rates.shape[:-1], size, size))
        result[..., self.sources, self.targets] = rates
        result[..., range(size), range(size)] -= result.sum(axis=-1)
        return result

    def _logarithm(self, column: Floats, feature: int, name: str) -> Floats:
        if (self.constant[:, feature] < 0).any():
            arrays.require(column > 0, column, f"covariates[{name!r}]", "positive, since it divides a rate")
        arrays.require(column >= 0, column, f"covariates[{name!r}]", "non-negative, since it multiplies a rate")
        return np.log(column, out=np.full(column.shape, LOG_OF_ZERO), where=column > 0)

    def _readings(self, thetas: Floats) -> Floats:
        odds = np.zeros((len(thetas), len(self.label_of), self.label_of.max() + 1))
        odds[:, range(len(self.label_of)), self.label_of] = 1.0
        odds[:, self.misread_states, self.misread_labels] = np.exp(thetas[:, self.of_misreadings])
        shared = odds * self._are_shared()
        held = odds - shared
        return np.asarray(held + (1 - held.sum(axis=2, keepdims=True)) * shared / shared.sum(axis=2, keepdims=True))

    def _are_shared(self) -> Bools:
        """Return which readings, (states, labels), share the probability that the fixed misreadings leave."""
        result = np.ones((len(self.label_of), self.label_of.max() + 1), bool)
        result[self.misread_states, self.misread_labels] = ~self._is_held
        return result

    # ---- Constraints

    def free_directions(self, is_reversible: bool) -> Floats:
        """Return a basis of the changes of theta that keep the constraints, (parameters, free parameters).

        Each column moves one free parameter by 1, and with it those that detailed balance settles.
        """
        basis = np.eye(len(self.names))[:, ~self.is_fixed]
        if not is_reversible:
            return basis
        for constraint in self._around_cycles(self.slopes):
            weights = constraint @ basis
            if np.abs(weights).max(initial=0.0) > _ROUNDING:
                settled = np.flatnonzero(np.abs(weights) > 0.5 * np.abs(weights).max())[-1]
                basis = np.delete(basis - np.outer(basis[:, settled], weights / weights[settled]), settled, axis=1)
        return np.where(np.abs(basis) > _ROUNDING, basis, 0.0)

    def balanced(self, theta: Floats) -> Floats:
        """Return the nearest theta in detailed balance, with the same fixed parameters; `theta` itself if it is."""
        imbalance = self._around_cycles(self.constant + self.slopes @ theta)
        if np.abs(imbalance).max(initial=0.0) <= _ROUNDING:
            return theta
        basis = self.free_directions(is_reversible=False)
        constraints = self._around_cycles(self.slopes) @ basis
        constraints[np.abs(constraints) < _ROUNDING] = 0.0
        change = np.linalg.lstsq(constraints, -imbalance, rcond=_ROUNDING)[0]
        if np.abs(constraints @ change + imbalance).max() > _ROUNDING:
            raise ValueError(
                "reversible=True cannot be met: around some cycle, the products of the rates in the two directions "
                "differ by numbers, covariates or fixed parameters, which no free parameter can make up for"
            )
        return np.asarray(theta + basis @ change)

    def _around_cycles(self, values: Floats) -> Floats:
        """Sum `values`, (links, features, ...), forwards minus backwards around each of a basis of cycles.

        The result is (cycles * features, ...). Every link must have its reverse.
        """
        links = list(zip(self.sources.tolist(), self.targets.tolist(), strict=True))
        forward = [link for link, (source, target) in enumerate(links) if source < target]
        backward = [links.index(links[link][::-1]) for link in forward]
        states = np.eye(len(self.label_of))
        incidence = states[self.targets[forward]] - states[self.sources[forward]]
        left, singular_values, _ = np.linalg.svd(incidence)
        cycles = left[:, np.count_nonzero(singular_values > _ROUNDING) :].T
        sums = np.tensordot(cycles, values[forward] - values[backward], 1)
        return sums.reshape(len(cycles) * values.shape[1], *values.shape[2:])
