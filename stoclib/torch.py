"""Stable laws for PyTorch. The work is done on stoclib's device, wherever the tensors are."""

# mypy: disable-error-code="untyped-decorator"
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ._extras import optional
from .stable import adapting
from .stable.adapting import HostFunction

if TYPE_CHECKING:
    import torch
else:
    torch = optional("torch", "stoclib.torch")

__all__ = ["Stable"]


# The functions that tensors can be given to. A compiled graph can hold a name, but not a function.
_DERIVATIVES = {"logpdf": adapting.logpdf, "logpdf in a sampler": adapting.logpdf_in_a_sampler, "cdf": adapting.cdf}
_FUNCTIONS: dict[str, tuple[HostFunction, ...]] = {**_DERIVATIVES, "ppf": (adapting.ppf,)}


@torch.library.custom_op(
    "stoclib::on_host", mutates_args=(), schema="(str name, int order, Tensor[] tensors) -> Tensor"
)
def _on_host(name: str, order: int, tensors: list[Any]) -> Any:
    """Apply `_FUNCTIONS[name][order]` to five tensors of one shape. `torch.compile` does not look into an operator."""
    return _like(tensors[0], _FUNCTIONS[name][order](*map(_to_numpy, tensors)))


@_on_host.register_fake
def _empty_result(name: str, order: int, tensors: list[Any]) -> Any:
    return tensors[0].new_empty((*tensors[0].shape, *_FUNCTIONS[name][order].last_axes))


@torch.library.custom_op("stoclib::variates", mutates_args=(), schema="(Tensor seed, Tensor[] parameters) -> Tensor")
def _variates(seed: Any, parameters: list[Any]) -> Any:
    """Draw a variate for each entry of four tensors of one shape."""
    return _like(parameters[0], adapting.variates(int(seed), tuple(parameters[0].shape), *map(_to_numpy, parameters)))


@_variates.register_fake
def _empty_variates(seed: Any, parameters: list[Any]) -> Any:
    return parameters[0].new_empty(parameters[0].shape)


def _to_numpy(tensor: Any) -> Any:
    """Return a tensor's values in float64. What was broadcast is not copied."""
    compact = tensor[tuple(slice(None) if stride else slice(1) for stride in tensor.stride())]
    return np.broadcast_to(compact.detach().cpu().double().numpy(), tensor.shape)


def _like(tensor: Any, values: Any) -> Any:
    return torch.from_numpy(np.array(values, order="C")).to(device=tensor.device, dtype=tensor.dtype)


class _Differentiable(torch.autograd.Function):  # type: ignore[misc]
    """`_on_host`, with automatic differentiation.

    Order 0 is the value, order 1 the value and then the gradient, and order 2 the Hessian. If `is_searching`, the value
    too comes from order 1, whose polynomials serve an optimiser's next step as well.
    """

    @staticmethod
    def forward(name: str, order: int, is_searching: bool, *tensors: Any) -> Any:
        if is_searching:
            return _on_host(name, 1, list(tensors))[..., 0].clone()
        return _on_host(name, order, list(tensors))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.name_of_function, context.order, _, *tensors = inputs
        context.save_for_backward(*tensors)
        context.save_for_forward(*tensors)

    @staticmethod
    def backward(context: Any, upstream: Any) -> tuple[Any, ...]:
        gradients = _product(upstream[..., None], _jacobian(context))
        if context.order == 1:
            gradients = gradients.sum(-2)
        return None, None, None, *gradients.unbind(-1)

    @staticmethod
    def jvp(context: Any, *tangents: Any) -> Any:
        pairs = zip(tangents[3:], _jacobian(context).unbind(-1), strict=True)
        new_axes = (..., None) if context.order == 1 else ...
        return sum(_product(tangent[new_axes], column) for tangent, column in pairs if tangent is not None)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], name: str, order: int, is_searching: bool, *tensors: Any) -> Any:
        return _Differentiable.apply(name, order, is_searching, *_batch_first(tensors, axes[3:])), 0


class _Variates(torch.autograd.Function):  # type: ignore[misc]
    """`_variates`, for the transforms of `torch.func`. Its tensors are detached."""

    @staticmethod
    def forward(seed: Any, *parameters: Any) -> Any:
        return _variates(seed, list(parameters))

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
        context.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], seed: Any, *parameters: Any) -> tuple[Any, int]:
        batched = _batch_first(parameters, axes[1:])
        if axes[0] is None:  # randomness="same": each member of the batch uses the one seed
            return torch.stack([_Variates.apply(seed, *member) for member in zip(*batched, strict=True)]), 0
        return _Variates.apply(seed[0], *(each.expand(info.batch_size, *each.shape[1:]) for each in batched)), 0


# The compiler's first stage would stop at a function that has a `jvp`, so these two are hidden from it.
@torch.compiler.allow_in_graph
def _evaluate(name: str, is_searching: bool, *tensors: Any) -> Any:
    return _Differentiable.apply(name, 0, is_searching, *tensors)


@torch.compiler.allow_in_graph
def _draw(seed: Any, *parameters: Any) -> Any:
    return _Variates.apply(seed, *parameters)


def _jacobian(context: Any) -> Any:
    """Return the derivatives of a `_Differentiable` result with respect to its five tensors, along a new last axis."""
    name = context.name_of_function
    if name not in _DERIVATIVES:
        raise NotImplementedError(adapting.NO_QUANTILE_DERIVATIVES)
    if context.order == 2:
        raise NotImplementedError(adapting.NO_THIRD_DERIVATIVES)
    gradient = _Differentiable.apply(name, 1, False, *context.saved_tensors)[..., 1:]
    if context.order == 0:
        return gradient
    return torch.cat([gradient[..., None, :], _Differentiable.apply(name, 2, False, *context.saved_tensors)], dim=-2)


def _product(weight: Any, derivative: Any) -> Any:
    """Return weight * derivative, where a zero weight gives zero even if the derivative is not finite."""
    return weight * torch.where((weight == 0) & ~derivative.isfinite(), 0.0, derivative)


def _batch_first(tensors: tuple[Any, ...], axes: tuple[int | None, ...]) -> Any:
    """Return the tensors of a `vmap` in one shape, with its axis first."""
    pairs = zip(tensors, axes, strict=True)
    return torch.broadcast_tensors(*(each[None] if axis is None else each.movedim(axis, 0) for each, axis in pairs))


class _AlphaInterval(torch.distributions.constraints.interval):  # type: ignore[misc]
    """The interval (0, 2]."""

    def check(self, value: Any) -> Any:
        return (value > self.lower_bound) & (value <= self.upper_bound)


# These registries look up a constraint's own class, and not its bases.
@torch.distributions.biject_to.register(_AlphaInterval)
@torch.distributions.transform_to.register(_AlphaInterval)
def _onto_alphas(constraint: Any) -> Any:
    return torch.distributions.biject_to(torch.distributions.constraints.interval(0.0, 2.0))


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
        If asked for a third derivative, or for that of a quantile.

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
    _logpdf = "logpdf"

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
        new._given = self._given
        new.alpha, new.beta, new.loc, new.scale = (each.expand(batch_shape) for each in self._parameters())
        super(Stable, new).__init__(new.alpha.shape, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def log_prob(self, value: Any) -> Any:
        """Return the log-density, with first and second derivatives with respect to `value` and every parameter.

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
        tensors = self._arguments_at(value)
        is_searching = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        return _evaluate(self._logpdf, is_searching, *tensors)

    def cdf(self, value: Any) -> Any:
        """Return the distribution function, with first and second derivatives.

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
        return _evaluate("cdf", False, *self._arguments_at(value))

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
        return _evaluate("ppf", False, *self._arguments_at(value))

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
        shape = self._extended_shape(sample_shape)
        return _draw(torch.randint(2**62, ()), *(each.detach().expand(shape) for each in self._parameters()))

    @property
    def mean(self) -> Any:
        """The mean. For alpha <= 1 it is infinite if beta = ±1, and else undefined: NaN.

        Examples
        --------
        >>> import stoclib
        >>> print(f"{stoclib.torch.Stable(1.5, 0.5).mean:.4f}")
        0.5000
        """
        finite = self.loc + self.beta * self.scale * torch.tan(torch.pi / 2 * (2 - self.alpha))
        divergent = torch.where(self.beta.abs() == 1, self.beta.detach() * torch.inf, torch.nan)
        return torch.where(self.alpha > 1, finite, divergent)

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

    def _parameters(self) -> tuple[Any, ...]:
        return self.alpha, self.beta, self.loc, self.scale

    def _arguments_at(self, value: Any) -> Any:
        *tensors, _ = torch.broadcast_tensors(*_broadcast_together(value, *self._given), self.alpha)
        if self._validate_args:
            self._validate_sample(tensors[0])
        return tensors


def _broadcast_together(*values: Any) -> Any:
    """Return tensors of one shape, in the widest floating type among those given."""
    values = tuple(value if isinstance(value, int | float) else torch.as_tensor(value) for value in values)
    tensors = [value for value in values if isinstance(value, torch.Tensor)]
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()] or [torch.get_default_dtype()]
    dtype = reduce(torch.promote_types, dtypes)
    largest = None
    for tensor in tensors:  # `torch.compile` cannot trace `max` with a key
        if largest is None or tensor.numel() > largest.numel():
            largest = tensor
    device = None if largest is None else largest.device
    return torch.broadcast_tensors(*(torch.as_tensor(value, dtype=dtype, device=device) for value in values))
