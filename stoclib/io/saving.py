"""Models and fits as versioned JSON. `docs/files.md` describes the format."""

import json
import math
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._model import Immutable, Model
from .._writing import write_whole
from ..fitting.messages import Message, with_a_code
from ..fitting.registry import model_class
from ..fitting.result import COMPARED_FIELDS, Fit
from ..fitting.rounding.grid import ROUNDINGS
from . import compound_models

VERSION = 3
# The fields of a fit that version 2 added, and their defaults.
_SINCE_VERSION_2 = {"warnings": (), "resolution": 0.0, "rounding": None, "calibration": None, "settings": None}
_VERSION_1_MODELS = {"Stable", "ERCHMM", "MAP", "BMAP", "PhaseType", "Grouped", "BivariateChain", "SoftwareReliability"}
_VERSION_3_MODELS = {"LifetimeModel", "MultiState"}
_COMPOUND_MODELS = {
    "RegenerativeProcess": (compound_models.encode_process, compound_models.decode_process),
    "FaultTree": (compound_models.encode_tree, compound_models.decode_tree),
}
_SEARCHED_BYTES = 1 << 20  # `is_saved` reads this much at each end of a file
_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}  # JSON lacks these numbers


def save(model_or_fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a model or a `Fit`, without any rounding. The file is replaced atomically.

    Parameters
    ----------
    model_or_fit : object
        Any model, `Fit`, `Grouped` or `Counts`.
    path : path-like
        The JSON file: see :ref:`the-saved-format`.

    Raises
    ------
    ValueError
        If the object cannot be saved, for example because it holds a density function.
    OSError
        If the file cannot be written. An existing file is then left as it was.

    Examples
    --------
    >>> import stoclib
    >>> stoclib.save(stoclib.Stable(1.5, 0.5), "law.json")
    >>> stoclib.load("law.json") == stoclib.Stable(1.5, 0.5)
    True
    """
    is_compound = any(kind.__name__ in _COMPOUND_MODELS for kind in type(model_or_fit).__mro__)
    if not (is_compound or isinstance(model_or_fit, Model | Fit)):
        raise ValueError(f"save takes a model or a Fit, not {type(model_or_fit).__name__}")
    version = _oldest_version(model_or_fit)  # so that earlier releases can read the file, if possible
    document = {"format": "stoclib", "version": version, **encoded(model_or_fit)}
    entries = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
    text = "{\n" + ",\n".join(entries) + "\n}\n"
    write_whole(path, text.encode("ascii"))


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote. Loading runs no code from the file, and validates the model as its constructor does.

    Parameters
    ----------
    path : path-like
        The JSON file.

    Returns
    -------
    object
        The model or the `Fit`.

    Raises
    ------
    ValueError
        If the file is not a saved model, is damaged, or is from a newer stoclib.
    OSError
        If it cannot be read.

    Examples
    --------
    >>> import stoclib
    >>> stoclib.save(stoclib.Stable(1.5, 0.5), "law.json")
    >>> stoclib.load("law.json").alpha
    1.5
    """
    try:
        document = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved model: it is not JSON ({error})") from None
    is_ours = isinstance(document, dict) and document.pop("format", None) == "stoclib"
    version = document.pop("version", None) if is_ours else None
    if type(version) is not int or version < 1:
        raise ValueError(f'{path} is not a saved model: it lacks "format": "stoclib" and a version')
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this stoclib reads ({VERSION}): upgrade stoclib"
        )
    try:
        return _object(document)
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it lacks {error}") from None
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def is_saved(path: str | os.PathLike[str]) -> bool:
    """Return whether `path` is a regular file that `save` wrote, even if another program has reformatted it."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        head = file.read(_SEARCHED_BYTES)
        file.seek(max(os.path.getsize(path) - _SEARCHED_BYTES, 0))
        return bool(re.search(rb'"format"\s*:\s*"stoclib"', head + file.read()))


def encoded(value: Any) -> Any:
    """Convert a value, such as a model or a fit, to dicts, lists, strings and finite numbers."""
    if isinstance(value, Fit):
        return {"type": "Fit", **encoded(_fields(value))}
    if isinstance(value, Model):
        return {"type": _type_name(value), **encoded(value._arguments())}
    if isinstance(value, Immutable):
        name = next(kind.__name__ for kind in type(value).__mro__ if kind.__name__ in _COMPOUND_MODELS)
        write, _ = _COMPOUND_MODELS[name]
        return {"type": name, **write(value, encoded)}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else encoded(value.tolist())
    if isinstance(value, dict) and ("type" in value or not all(isinstance(key, str) for key in value)):
        return {"type": "dict", "items": encoded(list(value.items()))}  # the user chose these keys
    if isinstance(value, str) and value in _NOT_FINITE:
        return {"type": "str", "text": value}
    if isinstance(value, dict):
        return {key: encoded(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(encoded, value))
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def _fields(fit: Fit) -> dict[str, Any]:
    """Return the fields of a fit that belong in its file, which has the oldest format version that can hold them."""
    version = _oldest_version(fit)
    fields = {name: getattr(fit, name) for name in COMPARED_FIELDS if version > 1 or name not in _SINCE_VERSION_2}
    if version > 2:
        fields.update(warning_codes=[message.code for message in fit.warnings], engine=fit.engine, spec=fit._spec)
    if fit.covariance is not None:
        fields.update(covariance=fit.covariance)
    return fields


def _type_name(model: Model) -> str:
    """Return the name of the model's class, or of the nearest base class that `load` knows."""
    for kind in type(model).__mro__:
        if model_class(kind.__name__):
            return kind.__name__
    raise ValueError(f"a {type(model).__name__} cannot be saved: it belongs to no family")


def _oldest_version(saved: Any) -> int:
    """Return the oldest format version that can hold everything in an object."""
    if isinstance(saved, Fit):
        has_new_codes = any(message.code != with_a_code(str(message)).code for message in saved.warnings)
        if saved.engine or saved._spec is not None or has_new_codes:
            return 3
        needs_version_2 = any(getattr(saved, name) != default for name, default in _SINCE_VERSION_2.items())
        return max(1 + needs_version_2, *map(_oldest_version, [saved.model, *saved.candidates]))
    if isinstance(saved, Model):
        parts = [part for part in saved._arguments().values() if isinstance(part, Model)]
        names = {_type_name(part) for part in [saved, *parts]}
        return 3 if names & _VERSION_3_MODELS else 1 if names <= _VERSION_1_MODELS else 2
    parts = [*getattr(saved, "components", {}).values(), *(delay for delay, _ in getattr(saved, "general", ()))]
    has_new_parts = any(_oldest_version(part) == 3 for part in parts if isinstance(part, Model))
    if has_new_parts or getattr(saved, "_has_expressions", False):
        return 3
    # Version 1 lacks fault trees, and the constant delays of a regenerative process.
    return 1 if hasattr(saved, "general") and not any(isinstance(delay, float) for delay, _ in saved.general) else 2


def _decoded(value: Any) -> Any:
    """Invert `encoded`."""
    if isinstance(value, dict):
        return _object(value) if "type" in value else {key: _decoded(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_decoded, value))
    return _NOT_FINITE.get(value, value) if isinstance(value, str) else value


def _object(document: dict[str, Any]) -> Any:
    """Return the model or the fit that a JSON object with a "type" describes."""
    kind = document.pop("type")
    if kind in _COMPOUND_MODELS:
        _, read = _COMPOUND_MODELS[kind]
        return read(document, _decoded)
    if kind == "str":
        return str(document["text"])
    arguments = _decoded(document)
    if kind == "dict":
        return {tuple(key) if isinstance(key, list) else key: entry for key, entry in arguments["items"]}
    if kind == "Fit":
        return _fit(arguments)
    model = model_class(kind)
    if model is None:
        raise ValueError(f"type {kind!r} is unknown")
    return model(**arguments)


def _fit(fields: dict[str, Any]) -> Fit:
    """Return the fit with these decoded fields, after checking their types."""
    texts = fields.get("warnings", [])
    codes = fields.pop("warning_codes", None)
    spec = fields.pop("spec", None)
    if not all(isinstance(each, list) and all(isinstance(text, str) for text in each) for each in (texts, codes or [])):
        raise ValueError("a field of the fit has the wrong type")
    if codes is not None:
        fields["warnings"] = [Message(code, text) for code, text in zip(codes, texts, strict=True)]
    fit = Fit(**fields, _spec=spec)
    numbers = [fit.loglik, fit.converged, fit.n_params, fit.n_samples, fit.resolution]
    numbers += (fit.calibration or {}).values()
    if not (
        all(isinstance(number, int | float) for number in numbers)
        and isinstance(fit.settings, dict | None)
        and isinstance(fit.engine, str)
        and isinstance(spec, dict | None)
        and fit.rounding in (None, *ROUNDINGS)
        and isinstance(fit.model, Model)
        and all(isinstance(other, Fit) for other in fit.candidates)
    ):
        raise ValueError("a field of the fit has the wrong type")
    return fit
