"""`MultiState`: a Markov chain in continuous time with named states, tied rates and covariates."""

from collections.abc import Hashable, Mapping, Set
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _arrays as arrays
from .. import _limits
from .._arrays import Floats, Seed
from .._model import Model
from ..fitting import covariates as covariate_columns
from ..fitting.covariates import Columns, one_row, term_names
from ..fitting.figures import Panel, StateDiagram
from ..fitting.printed_table import FittedValue
from ..numerics import exponentials, markov
from . import occupation, specification
from .data import as_data
from .log_linear import Coefficients, LogLinear
from .rate_strings import Monomial, parse_rate
from .specification import Link, link_name, listed

_LARGEST_LOG_RATE = 300.0  # beyond this, the variance of a rate may not fit in a float


class MultiState(Model):
    """A Markov chain in continuous time, whose named states are joined by links with tied or free rates.

    Parameters
    ----------
    rates : dict
        `{(from, to): rate}`. A number is a parameter of its own, named "from->to". A string is a product of numbers,
        parameters and covariates, such as "3 * k_on * conc", with `*`, `/`, `**` and brackets.
    parameters : dict, optional
        The value of each parameter in the strings. Any other name in a string is a covariate.
    observed : dict, optional
        `{state: what is seen}`, where states look alike. By default a state is seen under its own name.
    misread : dict, optional
        `{(true, seen): probability}`. Each probability is a parameter, named "true as seen".
    fixed : list of str
        The parameters that a fit holds at their values.
    reversible : bool
        Whether every cycle is in detailed balance. Values that are not are moved to the nearest that are.
    effects : list of str or dict
        The covariates that act on every rate, or `{(from, to): [names]}`. Each multiplies its rate by exp(b x). The
        parameter b is named "from->to:name", and is 0 unless `parameters` has it.
    categories : dict, optional
        `{covariate: [texts]}` for covariates that are text. The first text is the reference, and each other one has an
        effect named "from->to:covariate=text". A fit takes them from the data.

    Attributes
    ----------
    states : tuple
        In the order of their first mention in `rates`. Every matrix follows this order.
    parameters : dict
        The value of every parameter, by name.

    Examples
    --------
    >>> import stoclib
    >>> model = stoclib.MultiState({("shut", "open"): "k_on * conc", ("open", "shut"): 50}, {"k_on": 1e7})
    >>> model.parameters
    {'k_on': 10000000.0, 'open->shut': 50.0}
    >>> model.generator({"conc": 1e-6}).round(6)
    array([[-10.,  10.],
           [ 50., -50.]])
    """

    _fields = ("rates", "parameters", "observed", "misread", "fixed", "reversible", "effects", "categories")

    states: tuple[Hashable, ...]
    observed: dict[Hashable, Hashable]
    fixed: tuple[str, ...]
    reversible: bool
    effects: dict[Link, tuple[str, ...]]
    categories: dict[str, tuple[str, ...]]
    _labels: tuple[Hashable, ...]  # what can be seen
    _strings: dict[Link, str | None]  # None for a link whose rate is a parameter of its own
    _misreadings: dict[str, Link]
    _design: LogLinear
    _values: Floats

    def __init__(
        self,
        rates: Mapping[Any, float | str],
        parameters: Mapping[str, float] | None = None,
        *,
        observed: Mapping[Any, Any] | None = None,
        misread: Mapping[Any, float] | None = None,
        fixed: Any = (),
        reversible: bool = False,
        effects: Any = (),
        categories: Mapping[str, Any] | None = None,
    ) -> None:
        links = specification.checked_rates(rates)
        states = tuple(dict.fromkeys(state for link in links for state in link))
        arrays.count(len(states), "the number of states", 2, _limits.NAMED_STATES)
        label_of = specification.checked_observed(observed, states)
        misreadings = specification.checked_misread(misread, label_of)
        self._set(
            states=states,
            observed=label_of,
            fixed=specification.names(() if fixed is None else fixed, "fixed"),
            reversible=arrays.flag(reversible, "reversible"),
            effects=specification.checked_effects(effects, list(links)),
            categories=specification.checked_categories(categories),
            _labels=tuple(dict.fromkeys(label_of.values())),
            _strings={link: rate if isinstance(rate, str) else None for link, rate in links.items()},
            _misreadings={f"{state} as {label}": (state, label) for state, label in misreadings},
        )
        given = {link_name(link): rate for link, rate in links.items() if not isinstance(rate, str)}
        given |= dict(zip(self._misreadings, misreadings.values(), strict=True))
        given |= specification.table(parameters, "parameters", "{name: value}")
        self._set(_design=self._log_linear(given))
        self._set(_values=self._checked_values(given))
        if self.reversible:
            self._set(_values=self._balanced_values())

    def _log_linear(self, given: Mapping[str, Any]) -> LogLinear:
        links = list(self._strings)
        monomials = [
            Monomial(0.0, {link_name(link): 1.0}) if text is None else parse_rate(text, link_name(link))
            for link, text in self._strings.items()
        ]
        return LogLinear(
            [(self.states.index(source), self.states.index(target)) for source, target in links],
            [self._labels.index(label) for label in self.observed.values()],
            monomials,
            list(dict.fromkeys(name for monomial in monomials for name in monomial.powers if name in given)),
            {
                f"{link_name(link)}:{term}": (number, term)
                for number, link in enumerate(links)
                for term in self._terms(link)
            },
            {
                name: (self.states.index(state), self._labels.index(label))
                for name, (state, label) in self._misreadings.items()
            },
            self.fixed,
        )

    def _terms(self, link: Link) -> list[str]:
        """Return the terms that have an effect on a link: each numeric covariate, and the categories of the others."""
        return term_names(self.effects.get(link, ()), self.categories)

    def _checked_values(self, given: Mapping[str, Any]) -> Floats:
        design = self._design
        for argument, names in ("parameters", given), ("fixed", self.fixed):
            for name in names:
                if name not in design.names:
                    raise ValueError(
                        f"{argument} names {name!r}, but the model's parameters are {listed(design.names)}"
                    )
        values = np.array([specification.finite_number(given.get(name, 0.0), repr(name)) for name in design.names])
        for name in design.names[design.of_rates] + design.names[design.of_misreadings]:
            arrays.positive_number(given[name], f"the parameter {name!r}")
        totals = np.bincount(design.misread_states, values[design.of_misreadings], len(self.states))
        if totals.max() >= 1:
            state = self.states[totals.argmax()]
            raise ValueError(f"the probabilities of misreading {state!r} must sum to under 1, not {totals.max():g}")
        return values

    def _balanced_values(self) -> Floats:
        for link in self._strings:
            if link[::-1] not in self._strings:
                raise ValueError(f"reversible=True needs the reverse of every link, but {link_name(link)} has none")
        theta = self._design.theta(self._values)
        balanced = self._design.balanced(theta)
        return np.where(balanced == theta, self._values, self._design.values(balanced))

    # ---- The arguments, with the present values

    @property
    def parameters(self) -> dict[str, float]:
        """The value of every parameter, by name: those of the rates, then the effects, and then the misreadings.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.MultiState({("well", "ill"): 0.2}, effects=["age"]).parameters
        {'well->ill': 0.2, 'well->ill:age': 0.0}
        """
        return dict(zip(self._design.names, self._values.tolist(), strict=True))

    @property
    def rates(self) -> dict[Link, float | str]:
        """The rate of each link, as a number or a string.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.MultiState({("well", "ill"): 0.2}).rates
        {('well', 'ill'): 0.2}
        """
        values = self.parameters
        return {link: values[link_name(link)] if text is None else text for link, text in self._strings.items()}

    @property
    def misread(self) -> dict[Link, float]:
        """The probability of each misreading.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.MultiState({("well", "ill"): 0.2}, misread={("ill", "well"): 0.1}).misread
        {('ill', 'well'): 0.1}
        """
        values = self.parameters
        return {pair: values[name] for name, pair in self._misreadings.items()}

    def _arguments(self) -> dict[str, Any]:
        """Return each dict as a list of its items, since the keys of a JSON object must be strings."""
        arguments = super()._arguments()
        return {name: list(value.items()) if isinstance(value, dict) else value for name, value in arguments.items()}

    def __eq__(self, other: object) -> bool:
        return self._arguments() == other._arguments() if isinstance(other, MultiState) else NotImplemented

    def __hash__(self) -> int:
        return hash((self.states, *self._values.tolist()))

    def __repr__(self) -> str:
        def short(values: Mapping[Any, Any]) -> dict[Any, Any]:
            return {key: float(f"{value:.6g}") if isinstance(value, float) else value for key, value in values.items()}

        shown_elsewhere = {*map(link_name, self._strings), *self._misreadings}
        keywords = {
            "parameters": short(
                {name: value for name, value in self.parameters.items() if name not in shown_elsewhere}
            ),
            "observed": {state: label for state, label in self.observed.items() if label != state},
            "misread": short(self.misread),
            "fixed": self.fixed,
            "reversible": self.reversible,
            "effects": self.effects,
            "categories": self.categories,
        }
        shown = "".join(f", {name}={value!r}" for name, value in keywords.items() if value)
        return f"MultiState({short(self.rates)!r}{shown})"

    # ---- For fits and data

    @cached_property
    def _theta(self) -> Floats:
        return self._design.theta(self._values)

    @cached_property
    def _coefficients(self) -> Coefficients:
        """The coefficients, as a batch of one."""
        return self._design.coefficients(self._theta[None])

    def _with(self, **changes: Any) -> "MultiState":
        return MultiState(**(self._arguments() | changes))

    def _at(self, theta: Floats) -> "MultiState":
        """Return the model with the same structure and other parameters. Fixed ones keep their values exactly."""
        if np.abs(theta[self._design.of_rates]).max(initial=0.0) > _LARGEST_LOG_RATE:
            raise ValueError(
                "a rate is too large or too small for a float where every covariate is 0: subtract a typical value "
                "from each covariate that lies far from 0, such as a date"
            )
        model = object.__new__(type(self))  # the structure need not be checked again
        structure = {name: value for name, value in vars(self).items() if name not in ("_theta", "_coefficients")}
        values = np.where(self._design.is_fixed, self._values, self._design.values(theta))
        model._set(**structure | {"_values": values})
        return model

    def _drawn(self, names: list[str], covariance: Floats, noise: Floats) -> list["MultiState"]:
        """Return a model for each row of standard normal `noise`, given the `covariance` of the parameters `names`.

        The draws are normal in theta, so the rates stay positive.
        """
        chosen = [self._design.names.index(name) for name in names]
        inverse = np.linalg.inv(self._design.values_jacobian(self._theta)[np.ix_(chosen, chosen)])
        covariance = inverse @ covariance @ inverse.T
        scales = np.sqrt(covariance.diagonal())
        divisors = np.where(scales > 0, scales, 1.0)
        variances, directions = np.linalg.eigh(covariance / divisors / divisors[:, None])
        thetas = np.tile(self._theta, (len(noise), 1))
        thetas[:, chosen] += noise * np.sqrt(np.maximum(variances, 0.0)) @ directions.T * scales
        return [self._at(theta) for theta in thetas]

    def _diagram(self, features: Floats | None = None) -> Panel:
        """Return the states and their rates, at the mean of some `features` or else where the regressors are 0."""
        design = self._design
        at = np.eye(design.constant.shape[1])[0] if features is None else features.mean(axis=1)
        at[1 : 1 + len(design.factors)] = 0.0  # those stay in the label
        links = {}
        for source, target, coefficients in zip(
            design.sources, design.targets, self._coefficients.rates[0], strict=True
        ):
            powers = zip(design.factors, coefficients[1:], strict=False)
            factors = "".join(f" {name}" + f"^{power:g}" * bool(power != 1) for name, power in powers if power)
            links[int(source), int(target)] = f"{np.exp(coefficients @ at):.3g}{factors}"
        where = "" if not self.effects else " at covariates of 0" if features is None else " at the mean covariates"
        return Panel(f"Rates{where}", "", "", [StateDiagram(list(map(str, self.states)), links)])

    def _features(self, columns: Columns, rows: int) -> Floats:
        """Return the features of some rows of covariates, (features, rows)."""
        self._require_factors(columns)
        terms = self._design.factors + self._design.regressors
        return self._design.features(covariate_columns.design(columns, terms, self.categories, rows))

    def _require_factors(self, covariates: Mapping[str, Any]) -> None:
        for name in self._design.factors:
            if name not in covariates:
                raise ValueError(
                    f"a rate's string names {name!r}: give its value in `parameters` if it is a parameter, or in "
                    "`covariates` if it is a covariate"
                )

    def _estimates(self) -> list[FittedValue]:
        """Return the rows of a fit's printed table."""
        rows = list(self.parameters.items())
        return [
            *(FittedValue(*row, "log") for row in rows[self._design.of_rates]),
            *(FittedValue(*row, ratio="hazard ratio") for row in rows[self._design.of_effects]),
            *(FittedValue(*row, "logit") for row in rows[self._design.of_misreadings]),
        ]

    @property
    def _description(self) -> str:
        baseline = "; rates are those where every covariate with an effect is 0" if self.effects else ""
        return f"MultiState with {len(self.states)} states and {len(self._strings)} links{baseline}"

    # ---- Answers

    def generator(self, covariates: Mapping[str, Any] | None = None) -> Floats:
        """Return the matrix of transition rates, whose rows sum to zero.

        Parameters
        ----------
        covariates : dict, optional
            A value for each covariate. One that only has effects may be left out: it is then 0, or its first category.

        Returns
        -------
        ndarray of shape (states, states)
            Per unit of time.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.MultiState({("well", "ill"): 0.5}).generator()
        array([[-0.5,  0.5],
               [ 0. ,  0. ]])
        """
        given = specification.table(covariates, "covariates", "{name: value}")
        self._require_factors(given)
        baseline = {name: self.categories.get(name, [0.0])[0] for names in self.effects.values() for name in names}
        unknown = [name for name in given if name not in baseline and name not in self._design.factors]
        if unknown and (left_out := [name for name in baseline if name not in given]):
            raise ValueError(
                f"covariates has {listed(unknown)}, which the model does not use, but not {listed(left_out)}"
            )
        values = one_row(baseline | given, self._design.factors + self._design.regressors, self.categories)
        log_rates = self._coefficients.rates[0] @ self._design.features(values[:, None])[:, 0]
        if log_rates.max() > _LARGEST_LOG_RATE:
            link = list(self._strings)[log_rates.argmax()]
            raise ValueError(f"the rate of {link_name(link)} overflows at the covariates {given}")
        return self._design.generators(np.exp(log_rates))

    def probabilities(self, t: ArrayLike, covariates: Mapping[str, Any] | None = None) -> Floats:
        """Return the transition probabilities: entry (i, j) is the chance of being in j at time t, from i at time 0.

        Parameters
        ----------
        t : float or array_like
            Times.
        covariates : dict, optional
            As for `generator`.

        Returns
        -------
        ndarray of shape t.shape + (states, states)

        Examples
        --------
        >>> import stoclib
        >>> stoclib.MultiState({("well", "ill"): 0.5}).probabilities(2).round(3)
        array([[0.368, 0.632],
               [0.   , 1.   ]])
        """
        times = arrays.floats(t, "t")
        arrays.non_negative(times, "t")
        evolution = exponentials.Evolution(markov.off_diagonal(self.generator(covariates)))
        rows = [evolution.distributions(start, times.ravel()) for start in np.eye(len(self.states))]
        return np.stack(rows, axis=1).reshape(*times.shape, len(rows), len(rows))

    def time_in_states(self, t: ArrayLike = np.inf, covariates: Mapping[str, Any] | None = None) -> Floats:
        """Return the expected times: entry (i, j) is the total time in j until `t`, from i at time 0.

        Parameters
        ----------
        t : float or array_like
            Times. By default there is no end, so the time in a state that is never left for good is infinite.
        covariates : dict, optional
            As for `generator`.

        Returns
        -------
        ndarray of shape t.shape + (states, states)

        Examples
        --------
        >>> import stoclib
        >>> stoclib.MultiState({("well", "ill"): 0.5}).time_in_states(2)[0].round(3)
        array([1.264, 0.736])
        """
        ends = arrays.floats(t, "t")
        arrays.require(ends >= 0, ends, "t", "non-negative")
        rates = markov.off_diagonal(self.generator(covariates))
        times = [
            occupation.times_until(rates, end) if end < np.inf else occupation.total_times(rates) for end in ends.flat
        ]
        return np.reshape(times, ends.shape + rates.shape)

    def mean_time_to(self, states: Any, start: Any, covariates: Mapping[str, Any] | None = None) -> float:
        """Return the mean time until the chain first enters one of `states`.

        Parameters
        ----------
        states : name or list of names
            The targets. The label of states that look alike stands for all of them.
        start : name
            The state at time 0.
        covariates : dict, optional
            As for `generator`.

        Returns
        -------
        float
            It is infinite if the targets may never be reached.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.MultiState({("well", "ill"): 0.5, ("ill", "dead"): 0.25}).mean_time_to("dead", "well")
        6.0
        """
        is_several = isinstance(states, list | Set | np.ndarray | range | tuple)
        names = [states] if not is_several or (isinstance(states, tuple) and states in self.states) else list(states)
        if not names:
            raise ValueError("states is empty")
        is_target = np.zeros(len(self.states), bool)
        for name in map(specification.state_name, names):
            if name not in self.states + self._labels:
                raise ValueError(f"states names {name!r}, but the model's states are {listed(self.states)}")
            is_target |= [name == each for each in (self.states if name in self.states else self.observed.values())]
        if (start := specification.state_name(start)) not in self.states:
            raise ValueError(f"start must be one of the states {listed(self.states)}, not {start!r}")
        rates = markov.off_diagonal(self.generator(covariates))
        return float(occupation.passage_times(rates, is_target)[self.states.index(start)])

    def loglik(self, data: Any) -> float:
        """Return the log-likelihood of some data.

        Parameters
        ----------
        data : Visits, Dwells or list of Dwells
            What was seen.

        Returns
        -------
        float
            Of visits, it is conditional on each subject's first row.

        Raises
        ------
        ValueError
            If the data hold a transition that the model forbids.

        Examples
        --------
        >>> import stoclib
        >>> visits = stoclib.Visits([7, 7], [0, 2], ["well", "well"])
        >>> round(stoclib.MultiState({("well", "ill"): 0.5}).loglik(visits), 4)
        -1.0
        """
        checked = as_data(data)
        loglik = checked._loglik(self)
        if loglik == -np.inf:
            checked._explain_zero_likelihood(self)
        return loglik

    def posterior(self, data: Any) -> Any:
        """Return the probability of each true state at each observation, given all the data.

        Parameters
        ----------
        data : Visits, Dwells or list of Dwells
            What was seen.

        Returns
        -------
        ndarray of shape (rows, states)
            In the order in which the rows were given. For `Dwells`, a row is the start of a dwell, and a list of
            records gives a list.

        Examples
        --------
        >>> import stoclib
        >>> visits = stoclib.Visits([7, 7, 7], [0, 1, 2], ["well", {"well", "ill"}, "ill"])
        >>> stoclib.MultiState({("well", "ill"): 0.5}).posterior(visits)[1].round(2)
        array([0.38, 0.62])
        """
        return as_data(data)._posterior(self)

    def viterbi(self, data: Any) -> Any:
        """Return the most probable sequence of true states at the observations.

        Parameters
        ----------
        data : Visits, Dwells or list of Dwells
            What was seen.

        Returns
        -------
        ndarray of shape (rows,)
            The names of the states, for the same rows as `posterior`.

        Examples
        --------
        >>> import stoclib
        >>> visits = stoclib.Visits([7, 7, 7], [0, 1, 2], ["well", {"well", "ill"}, "ill"])
        >>> stoclib.MultiState({("well", "ill"): 0.5}).viterbi(visits).tolist()
        ['well', 'ill', 'ill']
        """
        return as_data(data)._viterbi(self)

    def simulate(self, data: Any, *, rng: Seed = None) -> Any:
        """Return new data from this model, observed in the same way as `data`.

        Each subject of `Visits` starts as its first row says, and is seen at the same times with the same covariates.
        Entry into an exactly timed state adds a row, and a subject's rows end once it cannot leave such a state.

        Parameters
        ----------
        data : Visits, Dwells or list of Dwells
            What was seen.
        rng : int or numpy.random.Generator, optional
            Seeds the simulation.

        Returns
        -------
        Visits, Dwells or list of Dwells

        Examples
        --------
        >>> import stoclib
        >>> plan = stoclib.Visits([7, 7, 7], [0, 1, 100], ["well"] * 3)
        >>> print(stoclib.MultiState({("well", "ill"): 0.5}).simulate(plan, rng=0).state[-1])
        ill
        """
        checked = as_data(data)
        return checked._simulate(self, 1, checked._size, arrays.generator(rng))[0]

    def _named(self, indices: Any) -> Any:
        """Return an array of the states' names, given their positions in `states`."""
        return specification.name_array(self.states)[indices]
