"""Stable laws for PyTorch. The work is done on stoclib's device, wherever the tensors are."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

from ._extras import optional
from .stable import adapting

if TYPE_CHECKING:
    import torch
else:
    torch = optional("torch", "stoclib.torch")

__all__ = ["Stable"]


class _OnHost(torch.autograd.Function):  # type: ignore[misc]
    """Applies a NumPy `function` to five tensors of one shape, with automatic differentiation.

    `derivative` is a function that returns the five derivatives along a new last axis. If there are no derivatives, it
    is instead the message of the error to raise.
    """

    @staticmethod
    def forward(function: Callable[..., Any], derivative: Any, *tensors: Any) -> Any:
        values = function(*(tensor.detach().cpu().double().numpy() for tensor in tensors))
        return torch.from_numpy(values).to(device=tensors[0].device, dtype=tensors[0].dtype)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, context.derivative, *tensors = inputs
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @staticmethod
    def backward(context: Any, upstream: Any) -> tuple[Any, ...]:
        return None, None, *(_product(upstream, column) for column in _derivatives(context))

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        pairs = zip(tangents[2:], _derivatives(context), strict=True)
        return sum(_product(tangent, column) for tangent, column in pairs if tangent is not None)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], function: Any, derivative: Any, *tensors: Any) -> tuple[Any, int]:
        pairs = zip(tensors, axes[2:], strict=True)
        batched = [tensor[None] if axis is None else tensor.movedim(axis, 0) for tensor, axis in pairs]
        return _OnHost.apply(function, derivative, *torch.broadcast_tensors(*batched)), 0


def _derivatives(context: Any) -> Any:
    if isinstance(context.derivative, str):
        raise NotImplementedError(context.derivative)
    return _OnHost.apply(context.derivative, adapting.NO_SECOND_DERIVATIVES, *context.saved_tensors).unbind(-1)


def _product(weight: Any, derivative: Any) -> Any:
    """Return weight * derivative, where a zero weight gives zero even if the derivative is not finite."""
    return weight * torch.where((weight == 0) & ~derivative.isfinite(), 0.0, derivative)


class _AlphaInterval(torch.distributions.constraints.interval):  # type: ignore[misc]
    """The interval (0, 2]. As an interval, it has the transforms that Pyro looks up."""

    def check(self, value: Any) -> Any:
        return (value > self.lower_bound) & (value <= self.upper_bound)


class Stable(torch.distributions.Distribution):  # type: ignore[misc]
    """A stable law as a `torch.distributions.Distribution`, in Nolan's S0.

    Parameters
    ----------
    alpha, beta, loc, scale : Tensor or float
        As for `stoclib.Stable`. They broadcast to the `batch_shape`, and results have their widest floating type.
    validate_args : bool, optional
        If false, a parameter out of range gives NaN and a warning.

    Raises
    ------
    ValueError
        If a parameter is out of its range.
    NotImplementedError
        If asked for a second derivative.

    Examples
    --------
    >>> import stoclib
    >>> import torch
    >>> alpha = torch.tensor(1.5, requires_grad=True)
    >>> stoclib.torch.Stable(alpha, 0.5).log_prob(torch.tensor([0.0, 9.0])).sum().backward()
    >>> print(f"{alpha.grad:.3f}")
    -2.965
    """

    arg_constraints: ClassVar[dict[str, Any]] = {
        "alpha": _AlphaInterval(0.0, 2.0),
        "beta": torch.distributions.constraints.interval(-1.0, 1.0),
        "loc": torch.distributions.constraints.real,
        "scale": torch.distributions.constraints.positive,
    }
    support = torch.distributions.constraints.real

    def __init__(
        self, alpha: Any, beta: Any, loc: Any = 0.0, scale: Any = 1.0, validate_args: bool | None = None
    ) -> None:
        self._given = alpha, beta, loc, scale  # a plain number keeps its digits until it meets a tensor
        self.alpha, self.beta, self.loc, self.scale = _broadcast_together(*self._given)
        super().__init__(self.alpha.shape, validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Stable":
        """Return the same distribution with a larger `batch_shape`.

        Parameters
        ----------
        batch_shape : torch.Size
            The shape to broadcast to.

        Returns
        -------
        Stable
            It shares the parameters.

        Examples
        --------
        >>> import stoclib
        >>> import torch
        >>> law = stoclib.torch.Stable(1.5, 0.5)
        >>> law.expand((3,)).batch_shape
        torch.Size([3])
        """
        new: Stable = self._get_checked_instance(Stable, _instance)
        alpha, beta, _, scale = self._given
        Stable.__init__(new, alpha, beta, self.loc.expand(batch_shape), scale, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def log_prob(self, value: Any) -> Any:
        """Return the log-density, with first derivatives with respect to `value` and every parameter.

        Parameters
        ----------
        value : Tensor
            Values. They broadcast with the parameters.

        Returns
        -------
        Tensor
            In the broadcast shape.

        Examples
        --------
        >>> import stoclib
        >>> import torch
        >>> law = stoclib.torch.Stable(1.5, 0.5)
        >>> print(f"{law.log_prob(torch.tensor(1.0)):.4f}")
        -1.6166
        """
        return _OnHost.apply(adapting.logpdf, adapting.logpdf_gradient, *self._arguments_at(value))

    def cdf(self, value: Any) -> Any:
        """Return the distribution function, with first derivatives.

        Parameters
        ----------
        value : Tensor
            Values. They broadcast with the parameters.

        Returns
        -------
        Tensor
            In the broadcast shape.

        Examples
        --------
        >>> import stoclib
        >>> import torch
        >>> law = stoclib.torch.Stable(1.5, 0.5)
        >>> print(f"{law.cdf(torch.tensor(1.0)):.4f}")
        0.7121
        """
        return _OnHost.apply(adapting.cdf, adapting.cdf_gradient, *self._arguments_at(value))

    def icdf(self, value: Any) -> Any:
        """Return the quantiles, which have no derivatives.

        Parameters
        ----------
        value : Tensor
            Probabilities. They broadcast with the parameters.

        Returns
        -------
        Tensor
            In the broadcast shape.

        Examples
        --------
        >>> import stoclib
        >>> import torch
        >>> law = stoclib.torch.Stable(1.5, 0.5)
        >>> print(f"{law.icdf(torch.tensor(0.5)):.4f}")
        0.1339
        """
        refusal = "stoclib has no derivatives of a stable quantile"
        return _OnHost.apply(adapting.ppf, refusal, *self._arguments_at(value))

    def sample(self, sample_shape: Any = ()) -> Any:
        """Draw variates, which follow `torch.manual_seed`.

        Parameters
        ----------
        sample_shape : torch.Size
            How many variates to draw for each set of parameters.

        Returns
        -------
        Tensor
            Its shape is `sample_shape` and then `batch_shape`.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.torch.Stable(1.5, 0.5).sample((4, 2)).shape
        torch.Size([4, 2])
        """
        seed = int(torch.randint(2**62, ()))
        return self._like_loc(self._law().rvs(tuple(self._extended_shape(sample_shape)), rng=seed))

    @property
    def mean(self) -> Any:
        """The mean. For alpha <= 1 it is infinite if beta = ±1, and else undefined: NaN.

        Examples
        --------
        >>> import stoclib
        >>> print(f"{stoclib.torch.Stable(1.5, 0.5).mean:.4f}")
        0.5000
        """
        finite = self.loc - self.beta * self.scale * torch.tan(torch.pi / 2 * self.alpha)
        return torch.where(self.alpha > 1, finite, self._like_loc(self._law().mean()))

    @property
    def variance(self) -> Any:
        """The variance, which is infinite unless alpha = 2.

        Examples
        --------
        >>> import stoclib
        >>> stoclib.torch.Stable(2.0, 0.0).variance
        tensor(2.)
        """
        return torch.where(self.alpha == 2, 2 * self.scale**2, torch.inf)

    def _arguments_at(self, value: Any) -> Any:
        tensors = _broadcast_together(value, *self._given)
        if self._validate_args:
            self._validate_sample(tensors[0])
        return tensors

    def _law(self) -> Any:
        parameters = self.alpha, self.beta, self.loc, self.scale
        return adapting.law_of(*(tensor.detach().cpu().double().numpy() for tensor in parameters))

    def _like_loc(self, values: Any) -> Any:
        return torch.as_tensor(values, dtype=self.loc.dtype, device=self.loc.device)


def _broadcast_together(*values: Any) -> Any:
    """Return tensors of one shape, in the widest floating type among those given."""
    values = tuple(value if isinstance(value, int | float) else torch.as_tensor(value) for value in values)
    tensors = [value for value in values if isinstance(value, torch.Tensor)]
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()] or [torch.get_default_dtype()]
    dtype = max(dtypes, key=lambda candidate: candidate.itemsize)
    device = max(tensors, key=torch.numel).device if tensors else None
    return torch.broadcast_tensors(*(torch.as_tensor(value, dtype=dtype, device=device) for value in values))
