"""The likelihood of visits by SciPy's matrix exponential, row by row, and random models to try it on."""

import itertools

import numpy as np
from scipy.linalg import expm

import stoclib

CAV_RATES = {(1, 2): 0.13, (1, 4): 0.04, (2, 1): 0.23, (2, 3): 0.34, (2, 4): 0.04, (3, 2): 0.13, (3, 4): 0.31}


def generator(model, covariates):
    """For a model whose rates are numbers, and whose covariates are too."""
    index = model.states.index
    values = model.parameters
    matrix = np.zeros((len(model.states),) * 2)
    for (source, target), rate in model.rates.items():
        effects = [values[f"{source}->{target}:{x}"] * covariates[x] for x in model.effects.get((source, target), ())]
        matrix[index(source), index(target)] = rate * np.exp(sum(effects))
    return matrix - np.diag(matrix.sum(axis=1))


def look(model, seen, is_certain):
    """The chance that each state shows `seen`."""
    chances = []
    for state, label in model.observed.items():
        wrong = {} if is_certain else {other: p for (true, other), p in model.misread.items() if true == state}
        readings = {label: 1 - sum(wrong.values()), **wrong}
        chances.append(sum(readings.get(each, 0) for each in (seen if isinstance(seen, frozenset) else [seen])))
    return np.array(chances, float)


def factors(model, visits, exponential=expm):
    """Yield each subject's rows, its first distribution, and a matrix for each later row."""
    time, state, certain, covariates = visits.time, visits.state, visits.certain, visits.covariates
    labels = list(model.observed.values())
    is_entry = np.array([[b in visits.exact and a != b for b in labels] for a in labels])
    subjects = visits.subject
    for subject in dict.fromkeys(subjects.tolist()):
        rows = sorted(np.flatnonzero(subjects == subject), key=lambda row: time[row])
        matrices = []
        for before, row in itertools.pairwise(rows):
            rates = generator(model, {name: column[before] for name, column in covariates.items()})
            matrix = exponential(np.where(is_entry, 0, rates) * (time[row] - time[before]))
            if state[row] in visits.exact:
                matrix = matrix if state[row] == state[before] else matrix @ (rates * is_entry)
            matrices.append(matrix * look(model, state[row], certain[row]))
        start = look(model, state[rows[0]], certain[rows[0]])
        yield rows, start / start.sum(), matrices


def loglik(model, visits, exponential=expm):
    total = 0.0
    for _, vector, matrices in factors(model, visits, exponential):
        for matrix in matrices:
            vector = vector @ matrix
            total += np.log(vector.sum())
            vector = vector / vector.sum()
    return total


def paths(model, visits):
    """Yield each subject's rows, and the probability of every sequence of true states."""
    for rows, start, matrices in factors(model, visits):
        joint = start
        for matrix in matrices:
            joint = joint[..., None] * matrix
        yield rows, joint / joint.sum()


def our_gradient(model, visits):
    """By the logarithms of the rates, the effects, and the log-odds of the misreadings."""
    _, gradient = visits._likelihood(model)(model._coefficients)
    return model._design.theta_gradient(model._coefficients, gradient)[0]


def gradient(model, visits, step=1e-3, exponential=expm):
    def difference(direction, h):
        above, below = (loglik(model._at(model._theta + sign * h * direction), visits, exponential) for sign in (1, -1))
        return (above - below) / (2 * h)

    return np.array([(4 * difference(e, step) - difference(e, 2 * step)) / 3 for e in np.eye(model._theta.size)])


def plan(rng, subjects, rows, first, *, decades=0.5, covariates=(), exact=()):
    """Visits whose gaps span twice so many `decades`."""
    times = np.cumsum(10 ** rng.uniform(-decades, decades, (subjects, rows)), axis=1)
    states = np.repeat(rng.choice(first, subjects), rows)
    columns = {name: rng.normal(size=times.size) for name in covariates}
    return stoclib.Visits(np.repeat(range(subjects), rows), times.ravel(), states, exact=exact, covariates=columns)


def random_case(seed, states=4, decades=1.0, subjects=6):
    """A model with any mix of the features, and data from it. Rates and gaps each span twice so many `decades`."""
    rng = np.random.default_rng(seed)
    is_defective = rng.random() < 0.25
    pairs = [(k, k + 1) for k in range(states - 1)]
    if not is_defective:
        pairs += [(a, b) for a in range(states) for b in range(states) if b not in (a, a + 1) and rng.random() < 0.4]
    has_death = rng.random() < 0.5
    pairs = [pair for pair in pairs if not (has_death and pair[0] == states - 1)]
    rates = {pair: 0.7 if is_defective else 10 ** rng.uniform(-decades, decades) for pair in pairs}
    kind = rng.choice(["plain", "alike", "misread"]) if states > 2 else "plain"
    model = stoclib.MultiState(
        rates,
        {} if is_defective else {f"{a}->{b}:x": rng.normal(0, 0.3) for a, b in pairs},
        observed={1: 0} if kind == "alike" else None,
        misread={(0, 1): 0.1, (1, 0): 0.2} if kind == "misread" else None,
        effects=["x"],
    )
    visits = plan(rng, subjects, 5, [0], decades=decades, covariates=["x"], exact=[states - 1] * has_death)
    return model, model.simulate(visits, rng=rng)
