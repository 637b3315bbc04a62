"""The pictures of the docs and of `stoclib bench`."""

import contextlib

import stoclib
from stoclib import cli
from tests.support import steps

from .harness import DOCS, bellcore, real, save
from .practice import DEAD, receptor


def main():
    with contextlib.chdir(DOCS / "figures"):
        assert cli.main(["bench", "--plot", "devices.png"]) == 0
    start, x = stoclib.fit_erchmm(bellcore()[:9999], (1, 2, 3)).model, bellcore()[:100_000]
    stoclib.fit_erchmm(x, start=start, **steps(3))  # builds the kernels
    with stoclib.record() as timeline:
        stoclib.fit_erchmm(x, start=start, **steps(3))
    save(stoclib.plot(timeline), "timeline")
    record = real("glyr_1000uM_dwell.csv", "state"), real("glyr_1000uM_dwell.csv", "duration")
    fit = stoclib.fit_bivariate(*record, start=receptor(1000), dead_time=DEAD, complete=True)
    save(stoclib.plot(fit.model, record, dead_time=DEAD), "dwells")
