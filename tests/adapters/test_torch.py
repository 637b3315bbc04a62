import re

import numpy as np
import pytest
from scipy import stats

import stoclib
from tests.support import python

torch = pytest.importorskip("torch")
Stable = stoclib.torch.Stable


def leaves(*values):
    return [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]


@pytest.mark.parametrize("method", ["log_prob", "cdf"])
@pytest.mark.parametrize("alpha", [0.6, 1.0, [[1.3], [1.9]]])
def test_gradcheck(alpha, method):
    def function(x, *parameters):
        return getattr(Stable(*parameters), method)(x)

    inputs = leaves([-2.0, 0.1, 7.0], alpha, 0.3, [0.5, 0.0, -1.0], 1.5)
    assert torch.autograd.gradcheck(function, inputs, check_forward_ad=True)


def test_values_shapes_and_types():
    x = torch.linspace(-3, 3, 5, dtype=torch.float64)
    np.testing.assert_allclose(Stable(1, 0, 0.1, 0.3).log_prob(x), stats.cauchy.logpdf(x, 0.1, 0.3), rtol=1e-12)
    law = Stable(torch.tensor([[1.2], [2.0]]), 0.0).expand((3, 2, 1))
    assert (law.log_prob(x.float()).shape, law.log_prob(x.float()).dtype) == ((3, 2, 5), torch.float32)
    assert (law.cdf(x).dtype, law.sample((4,)).dtype) == (torch.float64, torch.float32)
    assert law.sample((4,)).shape == (4, 3, 2, 1)
    assert law.log_prob(torch.empty(0)).shape == (3, 2, 0)
    np.testing.assert_allclose(law.icdf(law.cdf(x))[0, 0], x, atol=1e-9)
    assert float(Stable(1.5, 0.5).mean) == pytest.approx(0.5)


def test_samples_follow_the_seed_and_the_law():
    law = Stable(1.4, -0.6, 2.0, 0.5)
    torch.manual_seed(1)
    first, second = law.sample((3000,)), law.sample((3000,))
    torch.manual_seed(1)
    assert torch.equal(first, law.sample((3000,)))
    assert not torch.equal(first, second)
    assert stats.kstest(law.cdf(first), "uniform").pvalue > 0.001


def test_function_transforms():
    x = torch.tensor([-1.0, 0.5, 4.0], dtype=torch.float64)
    found = torch.func.vmap(torch.func.grad(Stable(1.0, 0.0, validate_args=False).log_prob))(x)
    np.testing.assert_allclose(found, -2 * x / (1 + x**2), rtol=1e-8)


def test_what_is_refused():
    (x,) = leaves(0.3)
    (slope,) = torch.autograd.grad(Stable(1.5, 0.0).log_prob(x), x, create_graph=True)
    (curvature,) = torch.autograd.grad(slope, x, create_graph=True)
    with pytest.raises(NotImplementedError, match="no higher ones"):
        curvature.backward()
    with pytest.raises(NotImplementedError, match="quantile"):
        Stable(1.5, 0.0).icdf(x).backward()
    with pytest.raises(ValueError, match="alpha"):
        Stable(0.0, 0.0)
    with pytest.warns(UserWarning, match="returning NaN"):
        found = Stable(torch.tensor([1.5, 2.5]), 0.0, validate_args=False).log_prob(0.0)
    assert found.isnan().tolist() == [False, True]


@pytest.mark.once
def test_stoclib_imports_neither_framework():
    assert (
        python("-c", "from stoclib import *; import sys; print({'torch', 'jax'} & set(sys.modules))").stdout
        == "set()\n"
    )


def test_the_regression():
    found = re.findall(r"-?\d\.\d+", python("docs/examples/regression_torch.py").stdout)
    assert list(map(float, found)) == pytest.approx([1, 2, 1.3, 0.5, 0.3], abs=0.13)
