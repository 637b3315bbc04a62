"""A straight line with stable noise, fitted by PyTorch."""

import torch

from stoclib.torch import Stable

torch.manual_seed(0)
t = torch.linspace(0, 1, 2000, dtype=torch.float64)
y = Stable(1.3, 0.5, loc=1 + 2 * t, scale=0.3).sample()


def parameters(free):
    """The intercept, the slope, alpha, beta and the scale, from numbers without bounds."""
    return free[0], free[1], 2 * free[2].sigmoid(), free[3].tanh(), free[4].exp()


def loss():
    optimiser.zero_grad()
    intercept, slope, alpha, beta, scale = parameters(free)
    value = -Stable(alpha, beta, intercept + slope * t, scale).log_prob(y).mean()
    value.backward()
    return value


free = torch.tensor([0.0, 0.0, 1.0, 0.0, 0.0], dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.LBFGS([free], max_iter=50, line_search_fn="strong_wolfe")
optimiser.step(loss)
print("intercept {:.2f}, slope {:.2f}, alpha {:.2f}, beta {:.2f}, scale {:.2f}".format(*parameters(free.detach())))
