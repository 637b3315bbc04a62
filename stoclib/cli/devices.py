"""`stoclib devices`, and the `--device` of the other commands."""

import json
from argparse import Namespace
from contextlib import AbstractContextManager

from ..runtime import devices, discovery, use_device


def chosen(arguments: Namespace) -> AbstractContextManager[object]:
    """Return a context that computes on the device and in the type that `--device` and `--dtype` name."""
    return use_device(discovery.parse(arguments.device) if arguments.device else None, dtype=arguments.dtype)


def run(arguments: Namespace) -> int:
    """List the devices."""
    if not (usable := devices()):
        raise discovery.no_device()
    if arguments.json:
        listed = [(device, None) for device in usable] + list(discovery.rejected())
        keys = "name", "platform", "kind", "supports_float64"
        entries = [{**{key: getattr(device, key) for key in keys}, "fault": fault} for device, fault in listed]
        print(json.dumps(entries, indent=1))
        return 0
    for index, device in enumerate(usable):
        print(f"{index}: {device} ({device.kind}, {'float64' if device.supports_float64 else 'float32 only'})")
    for device, reason in discovery.rejected():
        print(f"passed over: {device}: {reason}")
    return 0
