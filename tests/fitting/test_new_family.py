"""How to add a model family: two small ones, each wholly defined here, and what they then work with."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import stoclib
from stoclib._model import Model
from stoclib.cli import summary
from stoclib.fitting import registry, sample_figures
from stoclib.fitting.em.engine import Candidate
from stoclib.fitting.em.problem import EMProblem
from stoclib.fitting.em.space import EStep, Expectation, Space, normalised
from stoclib.fitting.messages import Message
from stoclib.fitting.options import Options
from stoclib.fitting.problem import FitProblem, fitter
from stoclib.fitting.replicates import in_blocks

# ---- A family with a search of its own: the gamma distribution


class Gamma(Model):
    """A model is immutable data. `_fields` names the constructor's arguments, which are compared and saved."""

    _fields = ("shape", "scale")

    def __init__(self, shape, scale):
        if not (shape > 0 and scale > 0):
            raise ValueError("shape and scale must be positive")
        self._set(shape=float(shape), scale=float(scale))

    @property
    def distribution(self):
        return stats.gamma(self.shape, scale=self.scale)


@dataclass(frozen=True, eq=False, kw_only=True)
class GammaProblem(FitProblem):
    """A problem holds checked data, and is all that the rest of the library knows of the family."""

    x: np.ndarray

    # For the fitter and `fit_many`.

    @property
    def size(self):
        return self.x.size

    def loglik(self, model):
        return float(stats.gamma.logpdf(self.x, model.shape, scale=model.scale).sum())

    def validate(self):
        if np.unique(self.x).size < 2:
            raise ValueError("x needs two distinct values")

    def search(self):
        spread = np.log(self.x.mean()) - np.log(self.x).mean()
        shape = optimize.brentq(lambda k: np.log(k) - special.digamma(k) - spread, 0.4 / spread, 1 / spread)
        model = Gamma(shape, self.x.mean() / shape)
        loglik = self.loglik(model)
        return [stoclib.Fit(model, loglik, [loglik], True, "converged", 2, self.size, engine="host: Brent's method")]

    def check(self, fit):
        return [Message("few-values", "so few values overstate the shape")] if self.size < 30 else []

    # For `bootstrap`, `diagnose` and `plot`.

    @classmethod
    def of(cls, fit, data):
        return cls(x=positive_values(data))

    def tail_probabilities(self, model):
        beyond = stats.gamma.sf(self.x, model.shape, scale=model.scale)
        return beyond, beyond

    def simulate(self, model, count, size, rng):
        return [replace(self, x=x) for x in rng.gamma(model.shape, model.scale, (count, size))]

    def series(self):
        return self.x

    def resample(self, fit, block, rng):
        return replace(self, x=self.x[in_blocks(self.size, block, rng)])

    def panels(self, models):
        return sample_figures.panels([model.distribution for model in models], self.x)


def positive_values(x):
    x = np.asarray(x, float)
    if x.ndim != 1 or not (x > 0).all():
        raise ValueError("x must be a vector of positive numbers")
    return x


@fitter()
def fit_gamma(x):
    """Fit a gamma distribution by maximum likelihood."""
    return GammaProblem(x=positive_values(x))


registry.register(GammaProblem, Gamma)

# ---- A family that leaves the search to EM: a mixture of two exponential distributions


class TwoExponentials(Model):
    _fields = ("weights", "rates")

    def __init__(self, weights, rates):
        self._set(weights=np.array(weights, float), rates=np.array(rates, float))


class MixtureSpace(Space):
    """theta is the two weights, and then the two rates."""

    def model(self, theta):
        order = np.argsort(theta[2:])
        return TwoExponentials(theta[:2][order], theta[2:][order])

    def project(self, theta):
        normalised(theta[:2])
        return theta


@dataclass(frozen=True, eq=False, kw_only=True)
class MixtureProblem(EMProblem):
    x: np.ndarray

    def candidates(self, structures, is_alone=True):
        rates = self.options.generator().lognormal(size=(self.options.starts(6), 2)) / self.x.mean()
        return [Candidate(MixtureSpace(), [np.append([0.5, 0.5], pair) for pair in rates], n_params=3)]

    def e_steps(self, candidates):
        def expect(points):
            return [self.expectation(*np.split(theta, 2)) for _, theta in points]

        return EStep(expect, self.x.size, offset=0.0, eps=np.finfo(float).eps), None

    def expectation(self, weights, rates):
        """The M-step is counts / exposure: a weight's exposure is the sample size, and a rate's is a total time."""
        joint = np.log(weights * rates) - np.outer(self.x, rates)
        logliks = special.logsumexp(joint, axis=1, keepdims=True)
        posterior = np.exp(joint - logliks)
        counts = posterior.sum(axis=0)
        return Expectation(logliks.sum(), np.tile(counts, 2), np.append([self.x.size] * 2, self.x @ posterior))


@fitter()
def fit_two_exponentials(x, **em):
    """Fit the mixture by EM, with the keywords of every EM fitter but `start`."""
    return MixtureProblem(x=positive_values(x), options=Options.of(em, TwoExponentials))


# ---- What the families work with

X = np.random.default_rng(0).gamma(3, 2, 500)
LOGNORMAL = np.random.default_rng(0).lognormal(0, 1, 1000)


def test_the_fit_is_scipys():
    shape, _, scale = stats.gamma.fit(X, floc=0)
    fit = fit_gamma(X)
    assert (fit.model.shape, fit.model.scale) == pytest.approx((shape, scale), rel=1e-8)
    assert fit.aic == pytest.approx(4 + 2 * stats.gamma.nnlf((shape, 0, scale), X))
    assert fit.warnings == ()


def test_many_fits_with_bad_data_among_them():
    with pytest.warns(stoclib.FitWarning) as caught:
        good, negative, constant, short = stoclib.fit_many(fit_gamma, [X, -X, [2, 2], X[:9]])
    assert [warning.message.args[0].code for warning in caught] == ["failed-fits", "fits-have-warnings"]
    assert good == fit_gamma(X)
    assert isinstance(negative, stoclib.FailedFit)
    assert str(constant) == "samples[2]: x needs two distinct values"
    assert short.warnings[0].code == "few-values"


@pytest.mark.parametrize("method", ["model", "data"])
def test_the_bootstrap_finds_the_standard_error_of_the_mean(method):
    fit = fit_gamma(X)
    stderr = fit.model.distribution.std() / np.sqrt(X.size)
    found = stoclib.bootstrap(fit, X, method=method)
    interval = found.interval(lambda model: model.shape * model.scale)
    assert found.method == method
    assert interval == pytest.approx(stats.norm.interval(0.95, X.mean(), stderr), abs=0.5 * stderr)
    with pytest.raises(ValueError, match="not those of the fit"):
        stoclib.bootstrap(fit, 2 * X)


def test_the_diagnosis_tells_gamma_from_lognormal_data():
    report = stoclib.diagnose(fit_gamma(X), X, 50)
    assert report.ok
    assert report.was_refitted
    assert not stoclib.diagnose(fit_gamma(LOGNORMAL), LOGNORMAL, 50).checks["distribution"].ok


def test_the_plot_draws_the_density():
    shape, _, scale = stats.gamma.fit(X, floc=0)
    x, y = stoclib.plot(fit_gamma(X), X).axes[0].lines[0].get_data()
    assert_allclose(y, stats.gamma.pdf(x, shape, scale=scale), rtol=1e-6)


def test_a_fit_is_saved_and_pickled(tmp_path):
    with pytest.warns(stoclib.FitWarning, match="so few values"):
        fit = fit_gamma(X[:20])
    stoclib.save(fit, tmp_path / "fit.json")
    for kept in stoclib.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert (kept, kept.engine) == (fit, fit.engine)
        assert [message.code for message in kept.warnings] == ["few-values"]
        assert stoclib.bootstrap(kept, X[:20], 5).models == stoclib.bootstrap(fit, X[:20], 5).models


def test_the_command_lines_summary():
    fit = fit_gamma(X)
    text = summary.of(fit, registry.problem_of(fit, X), "hours", "a device")
    rows = dict(line.split(maxsplit=1) for line in text.splitlines())
    assert rows["model"] == "Gamma, from 500 observations of 'hours'"
    assert float(rows["shape"]) == pytest.approx(fit.model.shape, rel=1e-5)
    assert rows["engine"] == "host: Brent's method"


def test_em_needs_only_the_starts_and_an_e_step():
    x = np.random.default_rng(0).exponential(np.repeat([5, 0.5], [300, 700]))

    def negative_loglik(parameters):
        weight, slow, fast = parameters
        return -np.log(weight * slow * np.exp(-slow * x) + (1 - weight) * fast * np.exp(-fast * x)).sum()

    best = optimize.minimize(negative_loglik, [0.3, 0.2, 2], method="Nelder-Mead", tol=1e-8)
    fit = fit_two_exponentials(x)
    assert fit.converged
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose([fit.model.weights[0], *fit.model.rates], best.x, rtol=1e-3)
    assert stoclib.fit_many(fit_two_exponentials, [x] * 4) == [fit] * 4
