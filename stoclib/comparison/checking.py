"""Run steps of the tour on the chosen device, and judge their results.

As a program, this is the process that `supervision.py` starts. It takes a `CheckRequest` as JSON, and prints a line of
JSON for the device, and then one for each step.
"""

import json
import os
import re
import sys
import time
import traceback
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime import DeviceError, discovery, record, set_device, target
from .supervision import CheckRequest, Verdict
from .tour import STEPS

_TOLERANCES = {"float64": 1e-10, "float32": 1e-4}
_VALUES_SHOWN = 12
_LINE_OF_A_LISTING = re.compile(r"^ *\d+ .*\n?", re.MULTILINE)  # a failed build's error numbers the whole source


def verdict_on(name: str) -> Verdict:
    """Run one step in this process. Whatever it raises becomes part of the verdict."""
    if STEPS[name].is_large and target().device._is_simulator:
        return Verdict(name, "skipped", message="too large for a simulator")
    began = time.perf_counter()
    with record() as timeline, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fits are meant to be cut short
        try:
            verdict = _judged(name, list(STEPS[name].run()))
            verdict.kernels = sorted({event.name for event in timeline.events if event.kind == "kernel"})
        except Exception as error:
            verdict = Verdict(name, "error", message=_described(error))
    verdict.seconds = time.perf_counter() - began
    return verdict


def relative_errors(found: Any, right: Any) -> Any:
    """Return |found - right| / max(1, |right|), flat. NaN and infinity are right only where they are expected."""
    found = np.asarray(found, float).ravel()
    right = np.asarray(right, float).ravel()
    if found.size != right.size or not found.size:
        return np.array([np.inf])
    with np.errstate(invalid="ignore"):
        errors = np.abs(found - right) / np.maximum(1, np.abs(right))
    is_same = (found == right) | (np.isnan(found) & np.isnan(right))
    return np.where(is_same, 0.0, np.where(np.isnan(errors), np.inf, errors))


def _judged(name: str, comparisons: list[tuple[Any, Any]]) -> Verdict:
    tolerance = _TOLERANCES[target().dtype.name]
    errors = [relative_errors(*pair) for pair in comparisons]
    complaints = [
        f"comparison {number}: {_difference(*pair, int(each.argmax()))}"
        for number, (pair, each) in enumerate(zip(comparisons, errors, strict=True), 1)
        if each.max() > tolerance
    ]
    largest = max(float(each.max()) for each in errors)
    return Verdict(name, "wrong" if complaints else "ok", largest, "\n".join(complaints))


def _difference(found: Any, right: Any, worst: int) -> str:
    """Show a few values in full, or of many values those from the `worst` on."""
    is_short = np.size(found) <= _VALUES_SHOWN
    shown = slice(None) if is_short else slice(worst, worst + 3)
    found, right = (np.asarray(values, float).ravel()[shown].tolist() for values in (found, right))
    return f"found {found}, expected {right}" + ("" if is_short else f", from entry {worst} on")


def _described(error: Exception) -> str:
    """Return an error's message, and where it arose. Folders are left out, as they may name the user."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    calls = " > ".join(f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames)
    return f"{type(error).__name__}: {_LINE_OF_A_LISTING.sub('', str(error)).strip()}\nat {calls}"


def _choose(request: CheckRequest) -> dict[str, Any]:
    """Choose the device, and return its description."""
    named = discovery.parse(request.device) if request.device else None
    set_device(named, dtype=request.dtype, profile=request.profile)
    chosen = target()
    handle = chosen.device._handle
    is_default = not (named or discovery.environment_chooses())
    return {
        "name": str(chosen.device),
        "kind": chosen.device.kind,
        "dtype": chosen.dtype.name,
        "profile": chosen.profile,
        "version": handle.version.strip(),
        "driver": handle.driver_version.strip(),
        "units": chosen.units,
        "memory": chosen.memory,
        "largest_buffer": chosen.buffer_limit,
        "local_memory": handle.local_mem_size,
        "largest_group": chosen.largest_group,
        "tuning": asdict(chosen.tuning),
        # A failed test or build may be the very reason why another device was chosen.
        "others": [
            {"name": str(other), "kind": other.kind, "fault": other._fault if is_default else None}
            for other in discovery.listed()
            if other._handle != handle
        ],
    }


def _serve(request: CheckRequest) -> None:
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a driver prints must not mix with the answers

    def answer(content: dict[str, Any]) -> None:
        print(json.dumps(content), file=answers, flush=True)

    try:
        answer({"device": _choose(request)})
    except DeviceError as error:
        answer({"refusal": str(error)})
        return
    for name in request.steps:
        if not sys.stdin.readline():  # the supervisor asks for each step, once it has read the last one's log
            return
        answer(asdict(verdict_on(name)))


if __name__ == "__main__":
    _serve(CheckRequest(**json.loads(sys.argv[1])))
