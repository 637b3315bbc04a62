"""Software reliability fits of Tohma's data against the published ones."""

import warnings

from stoclib import fit_software_reliability

from .harness import allowed, duration, on_each_runtime, publish, real, timed


def main():
    days, faults = real("tohma.csv", "day"), real("tohma.csv", "faults")

    def whole(least, **keywords):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, fit = timed(lambda: fit_software_reliability(days, faults, **keywords), 1)
        best = max(candidate.loglik for candidate in fit.candidates or [fit])
        assert best >= least
        return f"{best:.2f} in {duration(seconds)}"

    checks = [
        ("Tohma, cf1(31)", "Rphsrm: -238.83 in 2.7 s", duration(allowed(1)), lambda: whole(-238.9, phases=31)),
        (
            "Tohma, cf1 with 2 to 50 phases (the likeliest)",
            "",
            duration(allowed(20)),
            lambda: whole(-238.9, phases=range(2, 51)),
        ),
        (
            "Tohma, hyper-erlang(20)",
            "the paper: -302.10 in 237 s",
            duration(allowed(10)),
            lambda: whole(-302.1, model="hyper-erlang", phases=20),
        ),
    ]
    publish("benchmarks.md", "reliability", on_each_runtime(checks))
