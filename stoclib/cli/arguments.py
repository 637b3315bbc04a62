"""The commands and options of the command line."""

import argparse
from typing import Any, NoReturn

from .. import __version__

_EXAMPLES = {
    "stable": ["prices.csv --column DAX --kind prices --plot dax.png"],
    "erchmm": [
        "gaps.txt.gz --orders 1,1,2,3,3 --save model.json",
        "log.csv --column time --kind timestamps --states 5",
    ],
    "map": ["gaps.txt --states 2 --structure mmpp", "batches.csv --column gap --sizes size --states 3"],
    "traffic": [
        "log.csv --column time --kind timestamps --save model.json --plot fit.png",
        "minutes.csv --counts requests --width 60",
    ],
    "ph": [
        "lifetimes.csv --column time --status status --phases 1-5 --bootstrap 500 --diagnose",
        "histogram.csv --column upper --counts n --phases 5",
    ],
    "life": [
        "fans.csv --column hours --status state --weights quantity --bootstrap 500",
        "trial.csv --column days --status died --covariates arm,age --transform weibull --phases 1",
        "inspections.csv --lower last_good --upper found_failed",
    ],
    "srm": [
        "faults.csv --column day --counts faults --model auto --until 120",
        "failures.csv --column interval --gaps --status failure",
    ],
    "bivariate": ["dwells.csv --states 3 --split unusable", "dwells.csv --dead-time 30e-6 --structure reversible"],
    "multistate": ["visits.csv --model links.json --subject id --column years --exact dead --covariates age,sex"],
}

_FAULT_MODELS = (
    *("cf1", "hyper-erlang", "goel-okumoto", "delayed-s", "inflection-s", "gamma", "pareto", "weibull", "gompertz"),
    *("log-logistic", "truncated-normal", "log-normal", "hyperexponential", "hypoexponential", "auto"),
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{**keywords, "formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False})

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"stoclib: error: {message} (see '{self.prog} --help')\n")


def _command(commands: Any, name: str, summary: str, examples: list[str]) -> Any:
    sentence = summary[0].upper() + summary[1:] + "."
    return commands.add_parser(name, help=summary, description=sentence, epilog=_epilog(examples))


def _epilog(examples: list[str]) -> str:
    return "examples:\n" + "\n".join(f"  stoclib {example}" for example in examples)


def _integers(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected whole numbers and commas, as in 1,2,3, not {text!r}") from None


def _names(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    if not all(names):
        raise argparse.ArgumentTypeError(f"expected columns and commas, as in arm,age, not {text!r}")
    return names


def _phases(text: str) -> int | range | list[int]:
    low, dash, high = text.replace(":", "-").replace("..", "-").partition("-")
    if dash and low.isdecimal() and high.isdecimal():
        return range(int(low), int(high) + 1)
    return _integers(text) if "," in text else _integers(text)[0]


def _replicates(text: str) -> int:
    if not text.isdecimal() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"expected a whole number of 2 or more, such as 500, not {text!r}")
    return int(text)


def _resolution(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or auto, not {text!r}") from None


def _fixed(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, as in beta=0, not {text!r}") from None


class _Where(argparse.Action):
    """Collects each COLUMN=VALUE in a dictionary."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        column, equals, value = values.partition("=")
        where = namespace.where or {}
        if not equals or column in where:
            parser.error(f"--where takes COLUMN=VALUE, as in ticker=AAPL, once for each column, not {values!r}")
        namespace.where = {**where, column: value}


def parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    fit_examples = [f"fit {family} {examples[0]}" for family, examples in _EXAMPLES.items()]
    top = _Parser(
        prog="stoclib",
        description="Fit heavy-tailed and Markovian models on any OpenCL device.",
        epilog=_epilog(["devices", *fit_examples[:2], "sample model.json -n 1000"]),
    )
    top.add_argument("--version", action="version", version=f"stoclib {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    devices = _command(commands, "devices", "list the OpenCL devices, and why any is passed over", ["devices"])
    devices.add_argument("--json", action="store_true", help="print JSON")

    fit = _command(commands, "fit", "fit a model to a file", fit_examples)
    _families(fit.add_subparsers(dest="family", required=True, metavar="FAMILY"))

    _queue(commands)
    _tree(commands)

    sample = _command(commands, "sample", "draw from a saved model", ["sample model.json -n 1000 --seed 1 > draws.txt"])
    sample.add_argument("file", metavar="MODEL.json")
    sample.add_argument(
        "-n", type=int, required=True, help="how many values, batches or dwells; for a fault model, fault logs"
    )
    sample.add_argument("--timestamps", action="store_true", help="write the time of each arrival, in place of its gap")
    sample.add_argument(
        "--start",
        metavar="T",
        help="when those times begin: a number, or a date to go on from in whole microseconds (default: 0)",
    )
    sample.add_argument("--seed", type=int, help="the same seed gives the same draws")
    _device(sample)

    examples = ["kernel", "kernel hmm/sweep states=3 real=float width=4"]
    kernel = _command(commands, "kernel", "list the kernel templates, or print one as rendered", examples)
    kernel.add_argument("name", nargs="?", metavar="NAME")
    kernel.add_argument("settings", nargs="*", metavar="KEY=VALUE")

    examples = ["bench --plot devices.png", "bench --device pocl --tune"]
    bench = _command(commands, "bench", "time and check the main kernels on each device", examples)
    bench.add_argument("--json", action="store_true", help="print JSON")
    bench.add_argument("--plot", metavar="OUT.png", help="draw a chart")
    bench.add_argument("--tune", action="store_true", help="first search for the best tuning values, and store them")
    _device(bench)
    _check(commands)
    return top


def _check(commands: Any) -> None:
    examples = ["check > report.txt", "check --device nvidia --dtype float32 --json", "check --only stable,replay"]
    add = _command(commands, "check", "run every kernel on one device, and report any that fail", examples).add_argument
    add("--device", metavar="D", help="an index or part of a name from 'stoclib devices'")
    add("--dtype", choices=["float64", "float32"], help="(default: float64, if the device has it)")
    add("--profile", choices=["cpu", "gpu"], help="the kernels' layout (default: the one that suits the device)")
    add("--only", metavar="A,B", help="run only the steps whose names contain one of these texts")
    add("--timeout", type=float, default=300.0, metavar="T", help="seconds before a step is given up (default: 300)")
    add("--json", action="store_true", help="print the report as JSON, and the progress on standard error")


def _queue(commands: Any) -> None:
    examples = [
        "queue log.csv --column time --kind timestamps --service-column seconds --servers 4",
        "queue model.json --service 0.002 --exponential --capacity 50",
        "queue calls.csv --counts n --width 300 --service 240 --patience 120 --wait 20 --level 0.8",
        "queue calls.csv --counts n --width 300 --service 240 --wait 20 --level 0.8 --cycle 86400 --step 1800",
    ]
    command = _command(
        commands, "queue", "find the waits of a trace or a saved model, or the servers it needs", examples
    )
    _reading(command, "FILE|MODEL.json")
    group = command.add_argument_group("queue")
    add = group.add_mutually_exclusive_group(required=True).add_argument
    add("--service", type=float, metavar="T", help="a constant service time, in the unit of the gaps")
    add("--service-column", metavar="C", help="the column of each arrival's service time")
    add = group.add_argument
    _counts(add)
    add = group.add_mutually_exclusive_group().add_argument
    add("--exponential", action="store_true", help="service times are exponential, with --service as their mean")
    add(
        "--lognormal",
        type=float,
        metavar="SIGMA",
        help="they are log-normal, and their log has this standard deviation",
    )
    add = group.add_argument
    add(
        "--service-scale", type=float, default=1.0, metavar="F", help="multiplies service times, as by seconds per byte"
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--patience", type=float, metavar="T", help="customers give up if their service has not started by then")
    add("--patience-column", metavar="C", help="the column of each arrival's patience")
    add = group.add_argument
    add("--exponential-patience", action="store_true", help="patience is exponential, with --patience as its mean")
    add("--capacity", type=int, metavar="K", help="the most customers, with those in service (default: no limit)")
    add("--seed", type=int, default=0, metavar="S", help="seeds whatever is drawn at random (default: 0)")
    _device(group)
    group = command.add_argument_group("servers")
    add = group.add_mutually_exclusive_group().add_argument
    add("--servers", type=int, metavar="N", help="(default: 1)")
    add("--schedule", metavar="SCHEDULE.json", help="the servers of a saved schedule")
    add("--level", type=float, metavar="P", help="find the fewest servers that start this share within --wait")
    add = group.add_argument
    add("--wait", type=float, metavar="T", help="report the service level: the share whose service starts within T")
    add("--cycle", type=float, metavar="T", help="with --level, find a schedule that repeats after this time")
    add("--step", type=float, metavar="T", help="the time for which each of its numbers of servers holds")
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of the summary")
    add("--save", metavar="SCHEDULE.json", help="save the schedule that --cycle finds")
    add("--plot", metavar="OUT.png", help="draw the waits, and the service level or the schedule")


def _tree(commands: Any) -> None:
    examples = ["tree plant.xml --time 8760", "tree plant.xml.gz --order 3 --json"]
    examples.append("tree gates.xml data.xml --time 8760 --uncertainty 10000")
    command = _command(commands, "tree", "solve a fault tree", examples)
    add = command.add_argument
    add("file", metavar="MODEL.xml", help="an Open-PSA file, compressed or not, or a saved tree")
    add("more", nargs="*", metavar="MORE.xml", help="further Open-PSA files of the same model")
    add("--uncertainty", type=int, metavar="N", help="draw the random deviates N times, and summarise the probability")
    add("--seed", type=int, default=0, metavar="S", help="seeds those draws (default: 0)")
    add("--time", type=float, metavar="T", help="the mission time, if any probability depends on it")
    add("--top", metavar="GATE", help="the top event (default: the one gate that no other uses)")
    add("--order", type=int, default=2, metavar="K", help="list the minimal cut sets up to this order (default: 2)")
    add("--max-nodes", type=int, metavar="N", help="the most nodes of the decision diagram (default: 16,000,000)")
    add("--json", action="store_true", help="print JSON, with every component and cut set")
    add("--save", metavar="MODEL.json", help="save the tree")
    add("--plot", metavar="OUT.png", help="draw the tree, its probability and the most important components")
    _device(command)


def _counts(add: Any) -> None:
    add("--counts", metavar="C", help="the column of the arrivals in consecutive intervals, in place of gaps")
    add("--width", type=float, metavar="W", help="the length of those intervals")


def _life_table(add: Any) -> None:
    add(
        "--status",
        metavar="C",
        help="the column that tells failed from right-censored: 1 and 0, true and false, F and S, failed and "
        "suspended or censored; or, as in R, 2 and 1",
    )
    add("--censored", metavar="C", help="the column that is 1 where right-censored and 0 where the event was seen")
    add("--upper", metavar="C", help="the column of times by which the units had failed (empty or inf: not yet)")
    add("--entry", metavar="C", help="the column of the ages at which observation began (left truncation)")
    add("--weights", metavar="C", help="the column of weights, such as the number of units in each row")


def _device(command: Any) -> None:
    command.add_argument(
        "--device", metavar="D", help="an index or part of a name from 'stoclib devices'; several with ';'"
    )
    command.add_argument("--dtype", choices=["float64", "float32"])


def _families(families: Any) -> None:
    def family(name: str, summary: str) -> Any:
        command = _command(families, name, summary, [f"fit {name} {example}" for example in _EXAMPLES[name]])
        _common(command, name)
        add = command.add_argument_group("model").add_argument
        if name not in ("traffic", "life", "srm", "bivariate", "multistate"):
            add(
                "--resolution",
                type=_resolution,
                default="auto",
                metavar="STEP",
                help="the step of the grid that the values lie on; 0 takes them as exact (default: auto)",
            )
            add("--rounding", default="auto", choices=["auto", "nearest", "down", "up", "clock"])
        return add

    add = family("stable", "an alpha-stable law")
    add("--method", default="auto", choices=["auto", "grid", "grid-2d", "mcculloch", "koutrouvelis"])
    add("--parameterization", default="S0", choices=["S0", "S1"])
    add("--fixed", type=_fixed, action="append", metavar="NAME=VALUE", help="hold a parameter")
    add("--weights", metavar="C", help="the column of weights")

    add = family("erchmm", "an Erlang hidden Markov model of inter-arrival times")
    add("--orders", type=_integers, metavar="1,2,3", help="the Erlang order of each branch")
    add("--states", type=int, metavar="N", help="search every set of orders with this sum (default: 5)")
    add("--method", default="auto", choices=["auto", "serial", "P-1", "P-2", "P-2-D", "P-3", "P-3-D"])

    add = family("map", "a Markov arrival process: a MAP, an MMPP or a BMAP")
    add("--states", type=int, default=2, metavar="N", help="hidden states (default: 2)")
    add("--structure", default="general", choices=["general", "mmpp"])
    add("--sizes", metavar="C", help="the column of batch sizes, for a BMAP")
    _counts(add)

    add = family("traffic", "a model of arrivals that predicts their queues")
    add("--states", type=int, metavar="N", help="the most states (default: about 30)")
    _counts(add)

    add = family("ph", "a phase-type distribution")
    add(
        "--phases",
        type=_phases,
        metavar="N",
        help="a number, or a range such as 2-10 in which AIC chooses (default: 1-8)",
    )
    add("--structure", choices=["cf1", "general", "hyper-erlang", "hyperexponential"], help="(default: cf1)")
    add("--orders", type=_integers, metavar="1,2,3", help="the orders of a hyper-Erlang distribution")
    _life_table(add)
    add("--counts", metavar="C", help="the column of counts (empty: missing) in intervals that end at --column")
    add("--lower", metavar="C", help="the column where the intervals begin (for --counts: at the previous end, from 0)")

    add = family("life", "a lifetime model, with covariates")
    _life_table(add)
    add("--lower", metavar="C", help="with --upper, another name for --column")
    add("--covariates", type=_names, default=[], metavar="A,B", help="their columns; text columns are categories")
    transforms = ["auto", "identity", "weibull", "pareto", "gompertz", "lognormal", "loglogistic"]
    add("--transform", default="auto", choices=transforms, help="(default: auto, in which AIC chooses)")
    add("--phases", type=_phases, metavar="N", help="a number, or a range in which AIC chooses (default: 1-3)")

    add = family("srm", "a software reliability model of a fault log")
    add(
        "--model",
        default="cf1",
        choices=_FAULT_MODELS,
        metavar="NAME",
        help=f"{', '.join(_FAULT_MODELS)} (default: cf1)",
    )
    add("--until", type=float, metavar="T", help="forecast the faults that will be found by this time")
    add("--phases", type=_phases, metavar="N", help="a number, or a range in which AIC chooses (default: 1-10)")
    add(
        "--counts",
        metavar="C",
        help="the column of faults in intervals that end at --column; without it, failure times",
    )
    add(
        "--first-period",
        type=float,
        metavar="T",
        help="with --counts and timestamps, the length of the first period, for dates in seconds (default: the median)",
    )
    add("--gaps", action="store_true", help="--column has the time since the row before")
    add("--status", metavar="C", help="the column that is 0 in a row of time without a failure")
    add("--end", type=float, metavar="T", help="when observation ended")

    add = family("bivariate", "a bivariate Markov chain of states and their durations")
    add(
        "--states",
        "--hidden",
        type=_integers,
        default=[2],
        metavar="N",
        help="hidden states, or one number per observable state (default: 2)",
    )
    add("--structure", default="general", choices=["general", "mmmp", "reversible"])
    add(
        "--dead-time",
        type=float,
        metavar="T",
        help="dwells shorter than this were missed, in the durations' unit (seconds for .dwt and .scn)",
    )
    add("--interval", type=float, metavar="T", help="the states were seen only in frames, this far apart")
    add("--complete", action="store_true", help="the last dwell ended in a jump, and was not cut off")
    add(
        "--state-column",
        metavar="C",
        help="the observable states (default: 'state' or the first; --column is 'duration' or the second)",
    )
    add("--split", metavar="C", help="the column that is 1 where a duration is unusable: a record ends there")

    add = family("multistate", "a multi-state model of states seen at visits")
    add("--model", required=True, metavar="MODEL.json", help='a saved model, or as in {"rates": {"well->ill": 0.1}}')
    add("--subject", default="subject", metavar="C", help="the column of subjects; --column has the times")
    add("--state-column", default="state", metavar="C", help="the column of states, in which a|b means one of the two")
    add("--exact", action="append", metavar="S", help="the states, such as death, whose entries are timed exactly")
    add("--certain", metavar="C", help="the column that is 1 where the state is not misread")
    add("--covariates", action="append", metavar="A,B", help="the columns that act on every rate")


def _reading(command: Any, name: str) -> None:
    command.add_argument(
        "file",
        metavar=name,
        help="a text table, JSON, a log, .npy, .xlsx, .dwt or .scn, compressed or not; - is standard input",
    )
    add = command.add_argument_group("reading").add_argument
    add("--column", metavar="C", help="a name, or a number from 0")
    add(
        "--kind",
        default="values",
        choices=["values", "timestamps", "prices", "log"],
        help="timestamps give their gaps, prices their log returns, and a text log the gaps between its lines' stamps",
    )
    add("--sort", action="store_true", help="put timestamps in order")
    add("--encoding")
    add("--delimiter", metavar="CHAR")
    add("--decimal", choices=[".", ","], metavar="MARK")
    add("--header", action=argparse.BooleanOptionalAction)
    add("--date-format", metavar="FORMAT", help="as in %%d/%%m/%%Y")
    add("--timezone", metavar="ZONE", help="of time stamps that name none, such as Europe/Berlin or UTC")
    add("--sheet")
    add(
        "--missing",
        choices=["error", "skip", "zero", "unknown"],
        help="what to do with an empty cell; zero and unknown are for --counts, also of absent rows (default: error)",
    )
    add("--where", action=_Where, metavar="C=VALUE", help="read only the rows with this value, as in ticker=AAPL")
    add("--commented", choices=["read", "skip"], help="what to do with rows that begin like a comment, as #101 does")


def _common(command: Any, family: str) -> None:
    _reading(command, "FILE")
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of the summary")
    add("--save", metavar="MODEL.json", help="save the fit; after Ctrl-C, the best so far")
    add("--plot", metavar="OUT.png", help="draw the model against the data")
    add("--bootstrap", type=_replicates, metavar="N", help="give 95%% intervals from N refits, such as 500")
    add("--diagnose", action="store_true", help="test whether the model fits")
    group = command.add_argument_group("fitting")
    _device(group)
    group.add_argument("--seed", type=int, default=0, metavar="S", help="seeds starts and replicates (default: 0)")
    if family not in ("stable", "traffic"):
        group.add_argument("--max-iter", type=int, metavar="N")
        group.add_argument("--tol", type=float, help="stop below this gain in log-likelihood per observation")
        group.add_argument("--starts", type=int, metavar="N", help="starting points for each structure")
    group.add_argument("--progress", action=argparse.BooleanOptionalAction, help="(default: on a terminal)")
