"""The tour's steps for the kernels in `cl/phase_type/`."""

import numpy as np

from ...fitting.many import fit_many
from ...phase_type import change, compression, table
from ...phase_type.distribution import PhaseType
from ...phase_type.evaluation import LOG_ODDS
from ...phase_type.fit import fit_phase_type
from ...phase_type.grouped import Grouped
from ...reference import phase_type
from .steps import TIMES, Comparisons, em_steps, step

GENERAL = PhaseType([0.5, 0.3, 0.2], [[-0.5, 0.1, 0.05], [0.2, -1.5, 0.3], [0.1, 0.4, -4]])


@step
def phase_type_values() -> Comparisons:
    yield GENERAL.logpdf(TIMES[:3]), [-0.72001741663825, -1.6357045167311, -0.18185099164337]
    yield GENERAL.logsf(3000), -1429.4025974111
    yield GENERAL.ppf(0.3), 0.36556041287661


@step
def phase_type_table() -> Comparisons:
    found = table.OctaveTable(GENERAL._evaluator, LOG_ODDS, 2, 3).look_up(np.array([0.7, 1.5]), 1)
    yield found, [-0.78937812429293, -0.40979935132645]


@step
def phase_type_step() -> Comparisons:
    found = fit_phase_type(TIMES[:20], start=GENERAL, **em_steps(1)).model
    _, twin = phase_type.em_step(GENERAL, TIMES[:20])
    yield found.initial, twin.initial
    yield found.generator, twin.generator


@step
def phase_type_grouped() -> Comparisons:
    yield fit_phase_type(Grouped([0, 1, 2, 9], [np.nan, 4, 2]), start=GENERAL, **em_steps(1)).loglik, -1.4383988636717


@step
def phase_type_late_entry() -> Comparisons:
    yield fit_phase_type(TIMES[:9], start=GENERAL, entry=TIMES[:9] / 2, **em_steps(1)).loglik, -1.5171480877489


@step
def phase_type_mixture() -> Comparisons:
    start = PhaseType.hyper_erlang([0.4, 0.3, 0.3], [1, 2, 3], [0.1, 1, 6])
    yield fit_phase_type(TIMES, start=start, structure="hyper-erlang", **em_steps(1)).loglik, -42.031718188348


@step
def phase_type_compression() -> Comparisons:
    x = np.resize(TIMES + 1, 4001)
    yield np.dot(*compression.fine(x, None)), x.sum()


@step
def change_detector() -> Comparisons:
    yield change.Detector().scan(np.resize(TIMES, 1536) * np.repeat([1, 9], [1280, 256])), 1536


@step
def many_lifetimes() -> Comparisons:
    lifetimes = Grouped([0, 1, 2, np.inf], [np.nan, 4, 2])
    fits = fit_many(fit_phase_type, [lifetimes] * 4, start=PhaseType([1], [[-1]]), tol=1e-13)
    yield fits[3].loglik, -1.1110348086667
