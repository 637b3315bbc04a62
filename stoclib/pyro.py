"""Stable laws for Pyro."""

from typing import TYPE_CHECKING

from ._extras import optional

if TYPE_CHECKING:
    from pyro.distributions import torch_distribution
else:
    torch_distribution = optional("pyro.distributions.torch_distribution", "stoclib.pyro", "pyro-ppl")

from . import torch

__all__ = ["Stable"]


class Stable(torch.Stable, torch_distribution.TorchDistributionMixin):  # type: ignore[misc]
    """A stable law as a Pyro distribution, in Nolan's S0. It has the methods of `stoclib.torch.Stable`.

    Parameters
    ----------
    alpha, beta, loc, scale : Tensor or float
        As for `stoclib.Stable`. The order of `loc` and `scale` is the reverse of that in Pyro's own `Stable`.
    validate_args : bool, optional
        If false, a parameter out of range gives NaN and a warning.

    Raises
    ------
    ValueError
        If a parameter is out of its range.

    Examples
    --------
    >>> import stoclib
    >>> import pyro
    >>> with pyro.plate("days", 250):
    ...     returns = pyro.sample("returns", stoclib.pyro.Stable(1.7, -0.2, scale=0.006))
    >>> returns.shape
    torch.Size([250])
    """

    _logpdf = "logpdf in a sampler"
