"""The tour's steps for the kernels in `cl/common/`."""

import numpy as np

from ...runtime import Sums, device_arrays, ranking, target
from ...stable.law import Stable
from .phase_type_steps import GENERAL
from .steps import TIMES, Comparisons, exponential_times, large_step, step


@step
def reduction() -> Comparisons:
    table = exponential_times(300).reshape(100, 3)
    sums = Sums(target(), 1, 3, first_maximum=2)
    sums.add(target().upload(table), len(table))
    yield sums.result()[0], [*table[:, :2].sum(axis=0), table[:, 2].max()]


@step
def speed() -> Comparisons:
    yield ranking.measure(target()) > 0, True


@step
def device_array() -> Comparisons:
    x = device_arrays.from_host(TIMES[:4])
    yield Stable(1, 0).logpdf(x[::2]).get(), -np.log(np.pi * (1 + TIMES[:4:2] ** 2))
    yield GENERAL.cdf(x[:3]).get(), [0.36124601478742, 0.6530205144753, 0.15609348052581]


@large_step
def large_device_array() -> Comparisons:
    x = exponential_times(600_000)
    yield Stable(1, 0).cdf(device_arrays.from_host(x)).get(), 0.5 + np.arctan(x) / np.pi
