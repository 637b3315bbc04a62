"""Models and fits as versioned JSON. `docs/files.md` describes the format."""

import json
import math
import os
import re
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

import stoclib

from .._model import Immutable, Model
from ..fitting.result import SAVED_FIELDS, Fit
from ..fitting.rounding.grid import ROUNDINGS
from . import compound_models

VERSION = 2
# A fit's fields, and their usual values.
_SINCE_VERSION_2 = {"warnings": (), "resolution": 0.0, "rounding": None, "calibration": None, "settings": None}
_MODELS = ("Stable", "ERCHMM", "MAP", "BMAP", "PhaseType", "Grouped", "BivariateChain", "SoftwareReliability")
_MODELS_SINCE_VERSION_2 = ("Counts", "DetectionTime")
_STRUCTURES = {
    "RegenerativeProcess": (compound_models.of_process, compound_models.as_process),
    "FaultTree": (compound_models.of_tree, compound_models.as_tree),
}
_MARK = re.compile(rb'"format"\s*:\s*"stoclib"')
_ENDS = 1 << 20  # bytes at each end of a file, in which the mark is looked for
_NOT_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}  # which JSON lacks


def save(model_or_fit: Any, path: str | os.PathLike[str]) -> None:
    """Write a model or a `Fit`, exact to the bit. The file appears whole or not at all.

    Parameters
    ----------
    model_or_fit : object
        Any model, `Fit`, `Grouped` or `Counts`.
    path : path-like
        The JSON file: see :ref:`the-saved-format`.

    Raises
    ------
    ValueError
        If the object cannot be saved, as one with a density function cannot.
    OSError
        If the file cannot be written. An old one is then left as it was.

    Examples
    --------
    >>> import stoclib
    >>> stoclib.save(stoclib.Stable(1.5, 0.5), "law.json")
    >>> stoclib.load("law.json") == stoclib.Stable(1.5, 0.5)
    True
    """
    if not isinstance(model_or_fit, Immutable | Fit):
        raise ValueError(f"save takes a model or a Fit, not {type(model_or_fit).__name__}")
    version = VERSION if _needs_version_2(model_or_fit) else 1  # so that an earlier release reads all that it can
    document = {"format": "stoclib", "version": version, **encoded(model_or_fit)}
    entries = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
    text = "{\n" + ",\n".join(entries) + "\n}\n"
    goal = Path(path).resolve()
    if goal.exists() and not goal.is_file():  # a device or a pipe must not be replaced
        Path(path).write_text(text, "ascii")
        return
    draft = goal.with_name(f".stoclib-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if goal.exists():
            shutil.copymode(goal, draft)
        os.replace(draft, goal)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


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
    """Return whether a file looks like one that `save` wrote, though another program may have laid it out anew."""
    with open(path, "rb") as file:
        head = file.read(_ENDS)
        file.seek(max(os.path.getsize(path) - _ENDS, 0))
        return bool(_MARK.search(head + file.read()))


def encoded(value: Any) -> Any:
    """Return a value as JSON's types."""
    if isinstance(value, Fit):
        names = [name for name in SAVED_FIELDS if name not in _SINCE_VERSION_2 or _needs_version_2(value)]
        return {"type": "Fit", **{name: encoded(getattr(value, name)) for name in names}}
    if isinstance(value, Model):
        name = next(kind.__name__ for kind in type(value).__mro__ if kind.__name__ in _MODELS + _MODELS_SINCE_VERSION_2)
        return {"type": name, **encoded(value._arguments())}
    if isinstance(value, Immutable):
        name = next(kind.__name__ for kind in type(value).__mro__ if kind.__name__ in _STRUCTURES)
        write, _ = _STRUCTURES[name]
        return {"type": name, **write(value, encoded)}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else encoded(value.tolist())
    if isinstance(value, dict):
        return {key: encoded(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(encoded, value))
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def _needs_version_2(saved: Any) -> bool:
    if isinstance(saved, Immutable) and not isinstance(saved, Model):
        # Version 1 lacks fault trees, and the constant delays of a regenerative process.
        return not hasattr(saved, "general") or any(isinstance(law, float) for law, _ in saved.general)
    if not isinstance(saved, Fit):
        return type(getattr(saved, "detection", saved)).__name__ in _MODELS_SINCE_VERSION_2
    is_unusual = any(getattr(saved, name) != usual for name, usual in _SINCE_VERSION_2.items())
    return is_unusual or any(map(_needs_version_2, [saved.model, *saved.candidates]))


def _decoded(value: Any) -> Any:
    if isinstance(value, dict):
        return _object(value) if "type" in value else {key: _decoded(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_decoded, value))
    return _NOT_FINITE.get(value, value) if isinstance(value, str) else value


def _object(document: dict[str, Any]) -> Any:
    kind = document.pop("type")
    if kind in _STRUCTURES:
        _, read = _STRUCTURES[kind]
        return read(document, _decoded)
    arguments = _decoded(document)
    if kind == "Fit":
        fit = Fit(**arguments)
        numbers = all(
            isinstance(getattr(fit, name), int | float)
            for name in ("loglik", "converged", "n_params", "n_samples", "resolution")
        )
        texts = isinstance(arguments.get("warnings", []), list) and all(isinstance(text, str) for text in fit.warnings)
        if not (
            numbers
            and texts
            and all(isinstance(factor, int | float) for factor in (fit.calibration or {}).values())
            and isinstance(fit.settings, dict | None)
            and fit.rounding in (None, *ROUNDINGS)
            and isinstance(fit.model, Model)
            and all(isinstance(other, Fit) for other in fit.candidates)
        ):
            raise ValueError("a field of the fit has the wrong type")
        return fit
    if kind not in _MODELS + _MODELS_SINCE_VERSION_2:
        raise ValueError(f"type {kind!r} is unknown")
    return getattr(stoclib, kind)(**arguments)
