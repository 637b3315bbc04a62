"""`stoclib fit`: fit a model to a file."""

import json
from argparse import Namespace

from ..fitting.registry import problem_of
from ..fitting.result import INTERRUPTED
from ..io.saving import encoded, save
from ..runtime import targets
from . import STATUS_AFTER_CTRL_C, devices
from .answers import Answers
from .families import FAMILIES, naming_lines
from .lifetimes import LIFETIME_FAMILIES
from .outputs import check_outputs, save_picture

# The JSON report always has these attributes of a fit, although its saved form may not.
_ALWAYS_REPORTED = ("aic", "bic", "n_iter", "warnings", "resolution", "rounding", "engine")


def run(arguments: Namespace) -> int:
    """Read the data, fit the model, and print a report. The output files are checked before the work begins."""
    check_outputs(arguments.file, arguments.save, arguments.plot)
    with naming_lines(arguments):
        job = (FAMILIES | LIFETIME_FAMILIES)[arguments.family](arguments)
        with devices.chosen(arguments):
            fit = job.fit()
            used = targets()
    device = f"{'; '.join(str(target.device) for target in used)} ({used[0].dtype.name})"
    if arguments.save:
        save(fit, arguments.save)
    answers = Answers()
    with devices.chosen(arguments):
        problem = problem_of(fit, job.data)
        try:
            if fit.stop_reason != INTERRUPTED:
                answers.compute(fit, job.data, job.quantities(fit, problem), arguments)
        finally:  # print the fit even if the bootstrap, the diagnosis or the forecast fails
            if arguments.json:
                more = {name: getattr(fit, name) for name in _ALWAYS_REPORTED} | {"device": device} | job.extras(fit)
                print(json.dumps(encoded(fit) | encoded(more) | answers.as_json()))
            else:
                print(job.summary(fit, problem, device), *answers.paragraphs(), sep="\n\n")
        if arguments.plot:
            from ..plotting import plot_with_residuals

            figure = plot_with_residuals(fit, problem, answers.bootstrap, answers.diagnosis)
            save_picture(figure, arguments.plot)
    return STATUS_AFTER_CTRL_C if fit.stop_reason == INTERRUPTED else 0
