"""Record what users keep of a release: `python -m tests.release.record COMMIT FOLDER`.

Run it in a checkout of that release, with this folder copied over its tests/release. What it wrote must never change.

    data.npz           the arrays that were fitted
    saved/NAME.json    each object as `save` wrote it, if it can be saved
    pickles.xz         a pickled dict with each object's own pickle
    names.pickle       the public functions and classes, which a pickle names by their modules
    values.json.xz     each object's stored values and some of its answers, by `tests.release.values`
    interface.json     the public interface, by `tests.release.interface`
    tuning.json        the tuning file

The files directly in tests/data/release are from release 931312e. Its folder adds only names.pickle and real fits,
of the data that were recorded with 5517174.
"""

import json
import lzma
import pickle
import sys
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from scipy import stats

import stoclib
from tests.release import fits, values
from tests.support import ERCHMM, GENERAL, MAP, TRUE_CHAIN, exponential, two_machines

STRUCTURES = ["cf1", "general", "hyper-erlang", "hyperexponential"]
# Values seen when a stream is pickled: within its first sample, and some blocks later.
STREAM_LENGTHS = [700, 30_000]
LAST_STREAM_LENGTH = 80_000
REPLICATES = 4


def stream(count):
    """The first values of one stream. The golden ratio spreads them evenly, and needs no random generator."""
    steps = np.arange(1, count + 1)
    uniform = steps * (5**0.5 - 1) / 2 % 1
    return -np.log(uniform) * np.where(steps % 3, 1.0, 8.0)


def continued(learner):
    """Give a learner the rest of the stream."""
    return learner.update(stream(LAST_STREAM_LENGTH)[learner.n_seen :])


def learners():
    found = {
        f"online-{structure}-{length}": stoclib.OnlinePhaseType(2, structure=structure, adaptive=True).update(
            stream(length)
        )
        for structure in STRUCTURES
        for length in STREAM_LENGTHS
    }
    with_outlier = stream(STREAM_LENGTHS[1])
    with_outlier[20_000] = 1e8
    found["online-warned"] = stoclib.OnlinePhaseType(2).update(with_outlier)
    with_change = stream(STREAM_LENGTHS[1])
    with_change[:10_000] *= 20
    found["online-changed"] = stoclib.OnlinePhaseType(2, adaptive=True).update(with_change)
    assert found["online-warned"].warnings and found["online-changed"].changes
    return found


def models():
    weibull = stoclib.DetectionTime("weibull", 1.5, 6.0)
    gates = ("or", "valve", ("atleast", 2, "a", "b", "c"), ("and", "a", ("not", "c")))
    return {
        "model-stable": stoclib.Stable(1.5, -0.25, 0.1, 3, parameterization="S1"),
        "model-levy-stable": stoclib.levy_stable(1.5, 0.5, 1, 2),
        "model-phase-type": GENERAL,
        "model-erchmm": ERCHMM,
        "model-map": stoclib.MAP(MAP.D0, MAP.D1, [0.25, 0.75]),
        "model-bmap": stoclib.BMAP([MAP.D0, MAP.D1 / 2, MAP.D1 / 2]),
        "model-bivariate": TRUE_CHAIN,
        "model-detection-time": weibull,
        "model-software": stoclib.SoftwareReliability(120.5, exponential(0.1), 2),
        "model-software-weibull": stoclib.SoftwareReliability(120.5, weibull),
        "data-grouped": stoclib.Grouped([0, 1, np.inf], [np.nan, 3]),
        "data-counts": stoclib.Counts([3, 0, 7], 0.5),
        "regenerative-phase-type": two_machines(GENERAL),
        "regenerative-constant": two_machines(2.0),
        "regenerative-scipy": two_machines(stats.gamma(2, scale=0.5)),
        "tree": stoclib.FaultTree(gates, {"valve": 1e-3, "a": GENERAL, "b": exponential(0.1), "c": 0.2}),
        "tree-scipy": stoclib.FaultTree(("and", "a", "b"), {"a": stats.weibull_min(1.5, scale=4), "b": 0.1}),
        "queue": stoclib.Queue(MAP, GENERAL, servers=2, capacity=10),
        "queue-constant": stoclib.Queue(0.8, 1.0),
        "queue-scipy": stoclib.Queue(ERCHMM, stats.expon(scale=0.5)),
    }


def results(fitted, arrays):
    """What the other functions return."""
    lifetimes, gaps = arrays["lifetimes"], arrays["gaps"]
    with stoclib.record() as timeline:
        GENERAL.rvs(100_000, rng=0)
    return {
        "many": stoclib.fit_many(stoclib.fit_phase_type, [lifetimes[:100], [0.3, -1], lifetimes[100:]], 3),
        "many-stable": stoclib.fit_stable_many(arrays["returns"].reshape(2, -1)),
        "bootstrap-model": stoclib.bootstrap(fitted["cf1"], lifetimes, 8, method="model"),
        "bootstrap-blocks": stoclib.bootstrap(fitted["mmpp"], gaps, 8, block=30),
        "diagnosis-passed": stoclib.diagnose(fitted["mmpp"], gaps),
        "diagnosis-failed": stoclib.diagnose(fitted["exponential-misfit"], arrays["narrow"]),
        "forecast": stoclib.forecast_faults(range(1, 16), fits.FAULTS, until=[16, 20]),
        "forecast-early": stoclib.forecast_faults(range(1, 6), fits.FAULTS[:5], until=20),
        "events": timeline.events,
    }


def refits(case, fit, arrays):
    """How the release bootstraps a fit."""
    found = stoclib.bootstrap(fit, case.data(arrays), REPLICATES)
    return {"block": found.block, "statistics": [float(fits.statistic(model)) for model in found.models]}


def write_objects(folder, objects, extras):
    """`extras` has more entries for the recorded values of some objects."""
    (folder / "saved").mkdir()
    pickles = {name: pickle.dumps(value) for name, value in objects.items()}
    (folder / "pickles.xz").write_bytes(lzma.compress(pickle.dumps(pickles)))
    recorded = {}
    for name, value in objects.items():
        with suppress(ValueError):
            stoclib.save(value, folder / "saved" / f"{name}.json")
        recorded[name] = {"stored": values.plain(value), "answers": values.answers(value), **extras.get(name, {})}
    (folder / "values.json.xz").write_bytes(lzma.compress(json.dumps(recorded, allow_nan=False).encode()))


def write_interface(folder):
    from stoclib import cli
    from tests.release import interface

    described = interface.describe()
    described["adapters"] = {framework: interface.adapter(framework) for framework in ("jax", "torch")}
    short_names = {template.partition("/")[2] for template in described["templates"]}
    described["short template names"] = [name for name in sorted(short_names) if cli.main(["kernel", name]) == 0]
    (folder / "interface.json").write_text(json.dumps(described) + "\n")


def write_tuning(folder):
    from stoclib.runtime import target, tuning

    tuning.location = lambda: folder / "tuning.json"
    tuning._key = lambda device, real, profile: f"PLATFORM, DEVICE, DRIVER, {real}, {profile}"
    tuning.store(target().device, "double", "cpu", tuning.Tuning(2, 32, 3))
    tuning.store(target().device, "double", "gpu", tuning.Tuning(2, 128, 700))


def main(release, folder):
    warnings.simplefilter("ignore", UserWarning)  # some of the fits are poor on purpose
    folder.mkdir(parents=True)
    names = {name: getattr(stoclib, name) for name in stoclib.__all__ if name != "levy_stable"}
    (folder / "names.pickle").write_bytes(pickle.dumps(names))
    if release == "931312e":
        arrays = np.load(folder.parent / "5517174" / "data.npz")
        write_objects(folder, {name: case.fit(arrays) for name, case in fits.SINCE_931312E.items()}, {})
        return
    arrays = fits.simulated_arrays()
    np.savez_compressed(folder / "data.npz", **arrays)
    fitted = {name: case.fit(arrays) for name, case in fits.CASES.items()}
    extras = {name: refits(case, fitted[name], arrays) for name, case in fits.CASES.items() if case.structure}
    assert fitted["traffic-simple"].settings is None and "row" in fitted["traffic-calibrated"].settings
    for name, learner in learners().items():
        extras[name] = {"later": values.answers(continued(learner)), "later changes": learner.changes}
    write_objects(folder, fitted | models() | results(fitted, arrays) | learners(), extras)
    write_interface(folder)
    write_tuning(folder)


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
