"""The tour's step for the kernels in `cl/lifetimes/`."""

import numpy as np

from ...lifetimes.likelihood import Likelihood, LogRows
from ...lifetimes.transforms import Code
from .steps import Comparisons, step

# The logs of times that are exact, right-censored, left-censored, in an interval, and exact after a late entry.
ROWS = LogRows(
    lows=np.array([0.3, 0.8, -np.inf, -0.5, 1.1]),
    highs=np.array([0.3, np.inf, -0.2, 0.4, 1.1]),
    entries=np.array([-np.inf, -np.inf, -np.inf, -np.inf, 0.1]),
    weights=np.array([1.0, 2.0, 0.5, 0.5, 1.0]),
    covariates=np.array([[0.5, -1.0, 1.5, 0.0, -0.5]]),
    mean_weight=1.0,
    constant=0.0,
)


@step
def lifetime_classic() -> Comparisons:
    transforms = np.array([Code.PARETO, Code.GOMPERTZ, Code.LOGNORMAL, Code.LOGLOGISTIC])
    logliks, gradients = Likelihood([ROWS], 1)(np.zeros(4, int), transforms, np.tile([-0.4, 0.2, 0.3], (4, 1)))
    yield logliks, [-6.3507554749075, -11.214063632869, -5.4249143621224, -6.1021198250178]
    yield gradients[:, 0], [0.12233644355909, -8.3960701419768, 0.6475809034402, 1.5228133173006]


@step
def lifetime_phases() -> Comparisons:
    point = np.array([[0.2, 1.5, -1.0, -0.7, 0.3]])
    loglik, gradient = Likelihood([ROWS], 2)(np.zeros(1, int), np.array([Code.WEIBULL]), point)
    yield loglik[0], -4.8339199711618
    yield gradient[0], [0.93604057856316, -0.38309028708497, -0.19773594205429, -0.95556056086957, 1.8418612332987]
