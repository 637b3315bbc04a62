"""Plan launches that continue many independent runs, each in a vector lane, by some steps."""

from ..execution import Target
from ..kernels import LaunchGrid
from .grids import lasting, tasks
from .limits import Cost, divided_up, fitting_in_a_launch, fitting_in_a_work_item


def continued(target: Target, runs: int, steps: int, each: Cost) -> tuple[int, LaunchGrid]:
    """Return how many of `steps` steps, of the cost `each`, one launch should take in every run; and its grid."""
    width = target.tuning.width
    in_a_work_item = fitting_in_a_work_item(target, each.loops * width, "a step of this simulation")
    # A GPU that is not full takes as long as a full one.
    lanes = runs if target.profile == "cpu" else max(runs, target.tuning.chain_items)
    steps = min(steps, in_a_work_item, fitting_in_a_launch(target, lanes * each.nanoseconds))
    return steps, lasting(target, tasks(target, divided_up(runs, width)), lanes * steps * each.nanoseconds)
