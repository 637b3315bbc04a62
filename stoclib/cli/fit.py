"""`stoclib fit`."""

import errno
import json
import os
import re
from argparse import Namespace
from pathlib import Path

from .._extras import optional
from ..fitting.checks import INTERRUPTED
from ..io.reading import naming
from ..io.saving import encoded, save
from ..runtime import targets
from . import STATUS_AFTER_CTRL_C, devices, summary
from .families import FAMILIES

_DOTS_PER_INCH = 110
_ALWAYS_REPORTED = ("aic", "bic", "n_iter", "warnings", "resolution", "rounding")


def run(arguments: Namespace) -> int:
    """Read, fit, and report. What could fail at the end is checked first."""
    for path in filter(None, (arguments.save, arguments.plot)):
        check_output(path)
        if os.path.exists(path) and os.path.exists(arguments.file) and os.path.samefile(path, arguments.file):
            raise ValueError(f"{path} is the input, and would be overwritten")
    if arguments.plot:
        check_picture(arguments.plot)
    keywords = {}
    if arguments.family != "stable":
        keywords = {
            "rng": arguments.seed,
            "max_iter": arguments.max_iter,
            "tol": arguments.tol,
            "n_starts": arguments.starts,
            "progress": arguments.progress,
        }
    arguments.table = None
    with naming(arguments.file):
        try:
            job = FAMILIES[arguments.family](arguments)
            with devices.chosen(arguments):
                fit = job.fit(**keywords)
                used = targets()
        except ValueError as error:
            index = re.search(r"but \w+\[(\d+)\] is", str(error))
            if not (index and arguments.table):
                raise
            place = arguments.table.where(int(index[1]) + arguments.table.dropped)
            raise ValueError(f"{place}: {str(error).replace(index[0], 'but this is')}") from None
    device = f"{'; '.join(str(target.device) for target in used)} ({used[0].dtype.name})"
    if arguments.save:
        save(fit, arguments.save)
    with devices.chosen(arguments):
        if arguments.json:
            report = {**encoded(fit), **{name: getattr(fit, name) for name in _ALWAYS_REPORTED}, "device": device}
            print(json.dumps(encoded(report)))
        else:
            print(summary.of(fit, job, device))
        if arguments.plot:
            from ..plotting import plot

            plot(fit, job.data).savefig(arguments.plot, dpi=_DOTS_PER_INCH)
    return STATUS_AFTER_CTRL_C if fit.stop_reason == INTERRUPTED else 0


def check_output(path: str) -> None:
    """Refuse a file that could not be written."""
    folder = Path(path).absolute().parent
    if os.path.isdir(path):
        code = errno.EISDIR
    elif not folder.is_dir():
        code = errno.ENOENT
    elif not os.access(path if os.path.exists(path) else folder, os.W_OK):
        code = errno.EACCES
    else:
        return
    raise OSError(code, os.strerror(code), path)


def check_picture(path: str) -> None:
    """Refuse a picture that could not be drawn."""
    known = optional("matplotlib.figure", "plotting").Figure().canvas.get_supported_filetypes()
    if Path(path).suffix.lower()[1:] not in known:
        raise ValueError(f"--plot must end in .png, .svg, .pdf or another format of matplotlib, not {path!r}")
