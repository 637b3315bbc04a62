"""`stoclib check`: run every kernel on one device, and report which give the right results."""

import json
import math
import os
import platform
import sys
import textwrap
from argparse import Namespace
from dataclasses import asdict
from importlib import metadata
from typing import Any

from .. import __version__
from ..comparison.supervision import CheckRequest, Supervisor, Verdict
from ..comparison.tour import STEPS
from ..runtime import DeviceError


def run(arguments: Namespace) -> int:
    """Run the tour, and print the report. The exit status is 1 if the device is unusable or any step fails."""
    if ";" in (arguments.device or ""):
        raise ValueError("check takes one device at a time")
    if not 0 < arguments.timeout < 1e6:
        raise ValueError(f"--timeout must be a positive number of seconds below a million, not {arguments.timeout:g}")
    request = CheckRequest(_chosen_steps(arguments.only), arguments.device, arguments.dtype, arguments.profile)

    def say(text: str) -> None:
        """Print the report as it grows. Beside JSON, it only shows the progress."""
        print(_without_home(text), file=sys.stderr if arguments.json else sys.stdout, flush=True)

    report: dict[str, Any] = {"versions": _versions(), "device": None, "fault": None}
    say(", ".join(f"{name} {version}" for name, version in report["versions"].items()))
    verdicts = []
    try:
        with Supervisor(request, arguments.timeout) as supervisor:
            report["device"] = supervisor.device
            say(_device_text(supervisor.device))
            for verdict in supervisor.verdicts():
                verdicts.append(verdict)
                say(_verdict_text(verdict))
        say(_conclusion(verdicts, supervisor.device))
    except DeviceError as error:
        report["fault"] = _without_home(str(error))
        say(f"FAILED: nothing could be checked: {error}")

    report["ok"] = report["fault"] is None and not any(verdict.has_failed for verdict in verdicts)
    if arguments.json:
        print(json.dumps({**report, "steps": [_as_json(verdict) for verdict in verdicts]}, indent=1))
    return int(not report["ok"])


def _chosen_steps(only: str | None) -> list[str]:
    """Return the names that contain any of the comma-separated texts in `only`."""
    parts = [part.strip() for part in (only or "").split(",")]
    for part in parts:
        if not any(part in name for name in STEPS):
            raise ValueError(f"no step's name contains {part!r}; the steps are {', '.join(STEPS)}")
    return [name for name in STEPS if any(part in name for part in parts)]


def _versions() -> dict[str, str]:
    versions = {"stoclib": __version__, "python": platform.python_version()}
    for package in "pyopencl", "numpy", "scipy":
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "unknown"
    return {**versions, "system": platform.platform()}


def _device_text(device: dict[str, Any]) -> str:
    return (
        f"{device['name']} ({device['kind']}), in {device['dtype']} with the {device['profile']} profile\n"
        f"{device['version']}, driver {device['driver']}\n"
        f"{device['units']} units, {device['memory'] >> 20} MiB, buffers of {device['largest_buffer'] >> 20} MiB, "
        f"{device['local_memory'] >> 10} KiB of local memory, work-groups of {device['largest_group']}\n\n"
        f"{'step':32}{'seconds':>8}{'error':>10}"
    )


def _verdict_text(verdict: Verdict) -> str:
    error = "" if verdict.error is None else f"{verdict.error:.1e}"
    status = verdict.status.upper() if verdict.has_failed else verdict.status
    lines = [f"{verdict.name:32}{verdict.seconds:8.1f}{error:>10}  {status}"]
    if verdict.has_failed:
        kernels = verdict.kernels and f"kernels: {', '.join(verdict.kernels)}"
        lines += [textwrap.indent(text, "    ") for text in (verdict.message, kernels, verdict.log) if text]
    return "\n".join(lines)


def _conclusion(verdicts: list[Verdict], device: dict[str, Any]) -> str:
    lines = [""]
    for other in device["others"]:
        reason = f"it is unusable: {other['fault']}" if other["fault"] else "choose it with --device"
        lines.append(f"Not checked: {other['name']} ({other['kind']}); {reason}")
    failed = [verdict.name for verdict in verdicts if verdict.has_failed]
    if failed:
        lines.append(f"FAILED: {len(failed)} of {len(verdicts)} steps, on {device['name']}: {', '.join(failed)}")
        lines.append("Do not trust results from this device: choose another, or update its driver and check again.")
    else:
        passed = sum(verdict.status == "ok" for verdict in verdicts)
        kernels = {kernel for verdict in verdicts for kernel in verdict.kernels}
        lines.append(f"Passed: {passed} of {len(verdicts)} steps, with {len(kernels)} kernels, on {device['name']}")
    return "\n".join(lines)


def _as_json(verdict: Verdict) -> dict[str, Any]:
    is_finite = verdict.error is not None and math.isfinite(verdict.error)  # JSON has no infinity
    texts = {"message": _without_home(verdict.message), "log": _without_home(verdict.log)}
    return {**asdict(verdict), **texts, "error": verdict.error if is_finite else None}


def _without_home(text: str) -> str:
    """Return a driver's text without the home folder, whose name is often the user's."""
    home = os.path.expanduser("~")
    return text.replace(home + os.sep, "~" + os.sep)
