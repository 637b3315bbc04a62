import copy
import pickle

import numpy as np
import pytest
from scipy import stats

import stoclib

torch = pytest.importorskip("torch")
Stable = stoclib.torch.Stable


def doubles(*values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


@pytest.mark.parametrize(("method", "alpha"), [("log_prob", 0.6), ("log_prob", 1.3), ("cdf", 1.3)])
def test_gradgradcheck(method, alpha):
    def function(x, *parameters):
        return getattr(Stable(*parameters), method)(x)

    inputs = doubles([-2.0, 7.0], alpha, 0.3, [0.5, -1.0], 1.5)
    assert torch.autograd.gradgradcheck(function, inputs, eps=1e-4, check_fwd_over_rev=True)


def test_the_hessian_gives_the_standard_errors_of_a_fit():
    x = stoclib.Stable(1.4, 0.3, 1, 2).rvs(2000, rng=0)
    fit = stoclib.fit_stable(x)
    best = torch.tensor([getattr(fit.model, name) for name in fit.stderr], dtype=torch.float64)
    information = torch.func.hessian(lambda point: -Stable(*point).log_prob(torch.tensor(x)).sum())(best)
    np.testing.assert_allclose(information.inverse().diag().sqrt(), list(fit.stderr.values()), rtol=5e-3)


def test_compile_makes_one_graph():
    def loss(alpha, loc, x):
        law = Stable(alpha, 0.3, loc, validate_args=False)
        return (
            law.log_prob(x).sum() + law.cdf(x).sum() + law.mean,
            law.sample((3,)),
            law.icdf(law.cdf(x).detach()).detach(),
        )

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    for size in 3, 5:  # the second size is compiled as a symbol
        inputs = [*doubles(1.5, 0.2), torch.linspace(-2, 7, size, dtype=torch.float64)]
        results = []
        for function in loss, compiled:
            torch.manual_seed(0)
            found = function(*inputs)
            results.append([*found, *torch.autograd.grad(found[0], inputs[:2])])
        torch.testing.assert_close(*results)


def test_the_operators_keep_their_contract():
    tensors = list(torch.broadcast_tensors(torch.tensor([0.1, 0.7]), *torch.tensor([1.5, 0.3, 0.0, 1.0])))
    for order in range(3):
        torch.library.opcheck(torch.ops.stoclib.on_host, ("logpdf", order, tensors))
    torch.library.opcheck(torch.ops.stoclib.variates, (torch.tensor(1), tensors[1:]))


def test_the_mean_under_function_transforms():
    alphas = torch.tensor([0.5, 1.0, 1.5, 2.0], dtype=torch.float64)
    for beta in -1.0, 0.5:
        means = torch.func.vmap(lambda alpha, beta=beta: Stable(alpha, beta, 1, 2, validate_args=False).mean)(alphas)
        np.testing.assert_allclose(means, stoclib.Stable(alphas.numpy(), beta, 1, 2).mean())
    assert torch.func.grad(lambda alpha: Stable(alpha, 0.5).mean)(alphas[2]) == pytest.approx(-np.pi / 2)


def test_samples_under_function_transforms():
    def draw(loc):
        return Stable(1.0, 0.0, loc, validate_args=False).sample((2,)) - loc

    torch.manual_seed(0)
    locs = torch.linspace(0, 1, 1000, dtype=torch.float64)
    different = torch.func.vmap(draw, randomness="different")(locs)
    assert stats.kstest(different.ravel(), "cauchy").pvalue > 0.001
    shared = torch.func.vmap(lambda _: draw(0.0), randomness="different")(locs)
    assert stats.kstest(shared.ravel(), "cauchy").pvalue > 0.001
    same = torch.func.vmap(draw, randomness="same")(locs[:3])
    torch.testing.assert_close(same, same[0].expand(3, 2))
    with pytest.raises(RuntimeError, match="randomness"):
        torch.func.vmap(draw)(locs)
    for jacobian in torch.func.jacrev, lambda function: torch.func.jacfwd(function, randomness="same"):
        assert jacobian(draw)(locs[0]).tolist() == [-1, -1]


def test_expand_keeps_the_digits_of_a_number():
    law = Stable(1.1, 0.1, 0.1, 0.3)
    (x,) = doubles(0.7)
    expanded = law.expand((2,)).expand((3, 2))
    for each in expanded, copy.deepcopy(expanded), pickle.loads(pickle.dumps(expanded)):
        assert torch.equal(each.log_prob(x), law.log_prob(x).expand(3, 2))
    with pytest.raises(RuntimeError, match="expand"):
        expanded.expand((4,))


@pytest.mark.parametrize("registry", ["biject_to", "transform_to"])
def test_every_constraint_has_a_transform(registry):
    free = torch.tensor([-200.0, -1.0, 3.0, 50.0])
    for constraint in Stable.arg_constraints.values():
        transform = getattr(torch.distributions, registry)(constraint)
        assert constraint.check(transform(free[1:])).all()
        torch.testing.assert_close(transform.inv(transform(free[1:3])), free[1:3])
    assert getattr(torch.distributions, registry)(Stable.arg_constraints["alpha"])(free)[0] > 0


@pytest.mark.parametrize("jacobian", [torch.func.jacfwd, torch.func.jacrev])
def test_an_infinite_derivative_spoils_no_other(jacobian):
    def logs(point):
        return Stable(*point, validate_args=False).log_prob(torch.tensor([1.0, 40.0]))

    point = torch.tensor([2.0, 0.0, 0.0, 1.0])
    true = [stoclib.Stable(2, 0).logpdf_grad(1.0)[1:], [-np.inf, 0, 20, 799]]
    np.testing.assert_allclose(jacobian(logs)(point), true, rtol=1e-6, atol=1e-6)
    assert jacobian(torch.func.grad(lambda point: logs(point)[0]))(point)[2, 2] == pytest.approx(-0.5)
