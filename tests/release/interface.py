"""Describe the public interface, and make the objects that users keep.

`python -m tests.release.interface FOLDER` writes both. tests/data/release holds what release 931312e wrote, and those
files must never change.
"""

import argparse
import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np

import stoclib
from stoclib.cli import arguments, kernel
from stoclib.fitting.options import EMKeywords

STRUCTURES = ["cf1", "general", "hyper-erlang", "hyperexponential"]
# Values seen when a stream is pickled: within its first sample, and some blocks later.
STREAM_LENGTHS = [700, 30_000]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def functions():
    """The parameters of every public function and method; None for another attribute."""
    found = {}
    for name in stoclib.__all__:
        value = getattr(stoclib, name)
        is_made_by_users = name not in ("Device", "DeviceError", "FailedFit", "FitWarning", "levy_stable")
        found[name] = signature(value) if is_made_by_users else None
        for member in dir(value) if inspect.isclass(value) and not issubclass(value, Exception) else []:
            if not member.startswith("_"):
                attribute = getattr(value, member)
                found[f"{name}.{member}"] = signature(attribute) if callable(attribute) else None
    return found


def flags(parser, command="stoclib"):
    """The choices of every flag of every command."""
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                found |= flags(subparser, f"{command} {name}")
        else:
            for flag in action.option_strings or [action.dest]:
                found[f"{command} {flag}"] = list(action.choices or [])
    return found


def describe():
    return {
        "functions": functions(),
        "em keywords": sorted(EMKeywords.__annotations__),
        "flags": flags(arguments.parser()),
        "templates": kernel.names(),
        "template settings": {key: [choices[0], choices[-1]] for key, (_, choices) in kernel.SETTINGS.items()},
    }


def stream(count):
    """The first values of one stream. The golden ratio spreads them evenly, and needs no random generator."""
    steps = np.arange(1, count + 1)
    uniform = steps * (5**0.5 - 1) / 2 % 1
    return -np.log(uniform) * np.where(steps % 3, 1.0, 8.0)


def learners():
    for structure in STRUCTURES:
        for length in STREAM_LENGTHS:
            learner = stoclib.OnlinePhaseType(2, structure=structure, adaptive=True)
            yield f"{structure} {length}", learner.update(stream(length))


def write(folder):
    import lzma

    from stoclib.runtime import target, tuning
    from tests.io.test_saving import SAMPLES

    (folder / "interface.json").write_text(json.dumps(describe()) + "\n")
    kept = {"models": SAMPLES, "frozen": stoclib.levy_stable(1.5, 0.5, 1, 2), "learners": dict(learners())}
    kept["learnt"] = {name: learner.model for name, learner in kept["learners"].items()}
    (folder / "objects.pickle.xz").write_bytes(lzma.compress(pickle.dumps(kept)))
    later = {name: learner.update(stream(80_000)[learner.n_seen :]).model for name, learner in kept["learners"].items()}
    (folder / "later.json").write_text(
        json.dumps({name: model.moment([1, 2]).tolist() for name, model in later.items()})
    )
    tuning.location = lambda: folder / "tuning.json"
    tuning._key = lambda device, real, profile: f"PLATFORM, DEVICE, DRIVER, {real}, {profile}"
    tuning.store(target().device, "double", "cpu", tuning.Tuning(2, 32, 3))
    tuning.store(target().device, "double", "gpu", tuning.Tuning(2, 128, 700))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
