"""`fit_multistate`."""

from typing import Any, Unpack

from ..fitting.covariates import categories_of
from ..fitting.options import EMKeywords, Options
from ..fitting.problem import fitter
from .data import MultiStateData, as_data
from .multi_state import MultiState
from .problem import MultiStateProblem
from .specification import checked_effects, listed

_TOL = 1e-10  # so that even a million observations are fitted to 0.0001 in log-likelihood


@fitter()
def fit_multistate(model: MultiState, data: Any, *, effects: Any = (), **em: Unpack[EMKeywords]) -> MultiStateProblem:
    """Fit a multi-state model by maximum likelihood: see :doc:`/multistate`.

    Parameters
    ----------
    model : MultiState
        The structure to fit. Its parameters are the start, and may be rough.
    data : Visits, Dwells or list of Dwells
        What was seen.
    effects : list of str or dict
        The covariates that act on every rate, or `{(from, to): [names]}`. Each multiplies its rate by exp(b x), and b
        is named "from->to:name". They are added to any that `model` has.
    **em
        The keywords of every fitter: see :doc:`/fitting`. `start` is a model that lends its parameters, by name.

    Returns
    -------
    Fit
        It prints as a table. `stderr` has the standard error of each parameter that is not fixed.

    Raises
    ------
    ValueError
        If the data hold a transition that the model forbids, or a covariate is missing, constant or collinear.

    Warns
    -----
    FitWarning
        If the data do not identify some parameter, which the warning names.

    Examples
    --------
    >>> import stoclib
    >>> visits = stoclib.Visits([1, 1, 2, 2], [0, 3, 0, 5], ["alive", "dead", "alive", "alive"], exact=["dead"])
    >>> fit = stoclib.fit_multistate(stoclib.MultiState({("alive", "dead"): 1}), visits)
    >>> print(f"{fit.model.parameters['alive->dead']:.3f} {fit.stderr['alive->dead']:.3f}")
    0.125 0.125
    """
    if isinstance(data, MultiState) and not isinstance(model, MultiState):
        model, data = data, model  # as `fit_many` calls a fitter
    if not isinstance(model, MultiState):
        raise ValueError(f"model must be a MultiState, not {type(model).__name__}")
    options = Options.of(em, MultiState, tol=_TOL)
    checked = as_data(data)
    model = _with_effects(model, effects, checked)
    if options.start is not None:
        lent = {name: value for name, value in options.start.parameters.items() if name not in model.fixed}
        model = model._with(parameters={name: lent.get(name, value) for name, value in model.parameters.items()})
    return MultiStateProblem(model=model, data=checked, options=options)


def _with_effects(model: MultiState, effects: Any, data: MultiStateData) -> MultiState:
    """Return the model with more effects, and with the categories of the text columns among them."""
    links = list(model.rates)
    added = checked_effects(effects, links)
    merged = checked_effects({link: model.effects.get(link, ()) + added.get(link, ()) for link in links}, links)
    if not merged:
        return model
    columns, _ = data._conditions()
    used = dict.fromkeys(name for names in merged.values() for name in names)
    for name in used:
        if name not in columns:
            raise ValueError(f"effects names {name!r}, but the covariates of the data are {listed(columns) or 'none'}")
    found = {name: texts for name, texts in categories_of(columns).items() if name in used}
    now_text = [name for name in found if name not in model.categories]
    kept = {name: value for name, value in model.parameters.items() if name.rpartition(":")[2] not in now_text}
    return model._with(parameters=kept, effects=merged, categories=found | model.categories)
