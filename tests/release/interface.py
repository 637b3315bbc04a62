"""Describe the public interface, as JSON's types. `tests.release.record` stores a release's description."""

import argparse
import dataclasses
import inspect
from importlib import import_module

import stoclib
from stoclib.cli import arguments, kernel
from stoclib.fitting.options import EMKeywords

# Classes that users get from a function, by the modules that release 5517174 documents.
RETURNED_CLASSES = {
    "Bootstrap": "uncertainty.bootstrap",
    "Check": "uncertainty.diagnosis",
    "Diagnosis": "uncertainty.diagnosis",
    "Forecast": "reliability.forecast",
    "Event": "runtime.timeline",
    "Timeline": "runtime.timeline",
}


def signature(function):
    """The name, kind and default of each public parameter."""
    parameters = [p for p in inspect.signature(function).parameters.values() if not p.name.startswith("_")]
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def members(name, cls):
    """The parameters of each public method that stoclib gives a class; None for a field or another attribute."""
    names = {member for base in cls.__mro__ if base.__module__.startswith("stoclib") for member in vars(base)}
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)}
    attributes = {member: getattr(cls, member, None) for member in sorted(names) if not member.startswith("_")}
    return {f"{name}.{member}": signature(value) if callable(value) else None for member, value in attributes.items()}


def functions():
    """The parameters of every public function, constructor and method; None for another attribute."""
    found = {}
    for name in stoclib.__all__:
        value = getattr(stoclib, name)
        has_signature = name not in ("DeviceError", "FailedFit", "FitWarning", "levy_stable")
        found[name] = signature(value) if has_signature else None
        if has_signature and inspect.isclass(value):
            found |= members(name, value)
    for name, module in RETURNED_CLASSES.items():
        found |= members(name, getattr(import_module(f"stoclib.{module}"), name))
    return found | {f"Device.{name}": None for name in vars(stoclib.devices()[0]) if not name.startswith("_")}


def adapter(framework):
    """The same as `functions`, for `stoclib.torch` or `stoclib.jax`."""
    module = getattr(stoclib, framework)
    found = {}
    for name in module.__all__:
        value = getattr(module, name)
        found[name] = signature(value)
        if inspect.isclass(value):
            found |= members(name, value)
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


def template_settings():
    """The choices of each setting of `stoclib kernel`. Of a range, only its ends."""
    return {
        key: [choices[0], choices[-1]] if isinstance(choices, range) else list(choices)
        for key, (_, choices) in kernel.SETTINGS.items()
    }


def describe():
    return {
        "functions": functions(),
        "em keywords": sorted(EMKeywords.__annotations__),
        "flags": flags(arguments.parser()),
        "templates": kernel.names(),
        "template settings": template_settings(),
    }
