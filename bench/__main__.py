"""Usage: python -m bench [PART ...]. Real data come from the folder that STOCLIB_DATA names."""

import sys
import warnings
from importlib import import_module

import stoclib

from .harness import MissingData

PARTS = (
    "stable",
    "samplers",
    "sizes",
    "estimators",
    "accuracy",
    "erchmm",
    "numba_loop",
    "long_traces",
    "variants",
    "phase_type",
    "lifetimes",
    "lifetime_coverage",
    "classic_warning",
    "reliability",
    "chains",
    "tree_building",
    "visits",
    "visit_coverage",
    "practice",
    "tree_uncertainty",
    "channels",
    "traffic",
    "queues",
    "pools",
    "uncertainty",
    "coverage",
    "safety",
    "search",
    "regenerative",
    "release",
    "layout",
    "files",
    "cluster",
    "papers",
    "pictures",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"unknown part {min(unknown)!r}; the parts are {', '.join(PARTS)}")
    warnings.simplefilter("ignore", stoclib.FitWarning)  # many of these fits are poor, or cut short, on purpose
    for part in sys.argv[1:] or PARTS:
        try:
            import_module(f"bench.{part}").main()
        except MissingData as error:
            print(f"{part} skipped: {error}", file=sys.stderr)
