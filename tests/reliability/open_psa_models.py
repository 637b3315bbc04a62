"""Write Open-PSA models, also random ones with every construct that SCRAM has, and ask SCRAM about them."""

import subprocess
from xml.etree import ElementTree

import numpy as np

TIME = "<system-mission-time/>"


def tag(kind, *inside, **attributes):
    """An element. A number inside it becomes a <float>."""
    text = "".join(part if isinstance(part, str) else f'<float value="{float(part)!r}"/>' for part in inside)
    listed = "".join(f' {key}="{value}"' for key, value in attributes.items() if value is not None)
    return f"<{kind}{listed}>{text}</{kind}>\n"


def gate(name, formula, **attributes):
    return tag("define-gate", formula, name=name, **attributes)


def basic(name, *value, **attributes):
    return tag("define-basic-event", *value, name=name, **attributes)


def parameter(name, value, **attributes):
    return tag("define-parameter", value, name=name, **attributes)


def events(*names):
    return "".join(tag("event", name=name) for name in names)


def use(name, **attributes):
    return tag("parameter", name=name, **attributes)


def group(name, model, members, distribution, factors):
    """A common-cause group, with `factors` by level."""
    parts = [tag("members", *(tag("basic-event", name=member) for member in members))]
    parts.append(tag("distribution", distribution))
    parts.append(tag("factors", *(tag("factor", value, level=level) for level, value in factors.items())))
    return tag("define-CCF-group", *parts, name=name, model=model)


def model(*definitions):
    return tag("opsa-mef", tag("define-fault-tree", *definitions, name="F"))


def scram(paths, time, draws=0):
    """By the name of each top gate, SCRAM's probability; with `draws`, its mean and standard deviation instead."""
    command = ["scram", "--bdd", "--probability", "true", "--ccf", "true", "--limit-order", "1"]
    command += ["--uncertainty", "true", "--num-trials", str(draws), "--seed", "1"] if draws else []
    run = subprocess.run([*command, "--mission-time", str(time), *paths], capture_output=True, check=False)
    assert run.returncode == 0, run.stderr.decode()
    results = ElementTree.fromstring(run.stdout).find("results")
    if not draws:
        tops = [each for each in results.iter("sum-of-products") if "initiating-event" not in each.attrib]
        return {each.get("name"): float(each.get("probability")) for each in tops}
    return {
        each.get("name"): [float(each.find(name).get("value")) for name in ("mean", "standard-deviation")]
        for each in results.iter("measure")
    }


class RandomModel:
    """A model in two files: `logic`, with nested private components, and `data`."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        data = [parameter(f"share{k}", self.deviate()) for k in range(2)]
        data += [basic(f"e{k}", self.probability()) for k in range(4)]
        data.append(tag("define-house-event", tag("constant", value=self.pick("true", "false")), name="house"))
        members = [f"m{k}" for k in range(self.rng.integers(2, 6))]
        self.names = ["e0", "e1", "e2", "e3", "house", *members]
        inner = self.component("B", "p", role=None)
        outer = self.component("A", "p", "B.p", "B.g", inside=inner, role="private")
        trains = gate("trains", tag("and", events(*members[:2])))
        top = gate(
            "top", tag("or", events("trains", "A.g"), tag("and", self.formula(["F.A.B.p", "A.p"], 2), events("e0")))
        )
        self.logic = model(top, trains, outer)
        self.data = tag("opsa-mef", tag("model-data", *data), self.group(members))

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def component(self, name, *own, inside="", role):
        formula = tag("and", events(*own), tag("or", self.formula(own, 2), events("e1")))
        definitions = [parameter("share0", self.deviate()), basic("p", self.probability()), gate("g", formula)]
        return tag("define-component", *definitions, inside, name=name, role=role)

    def formula(self, own, depth):
        kind = self.pick("and", "or", "or", "atleast", "not", "xor", "nand", "nor")
        count = {"not": 1, "xor": 2}.get(kind, self.rng.integers(3, 5))
        names = self.rng.choice([*self.names, *own], count, replace=False)
        inputs = [self.formula(own, depth - 1) if depth and self.rng.random() < 0.3 else events(name) for name in names]
        return tag(kind, *inputs, min=2 if kind == "atleast" else None)

    def deviate(self):
        """A deviate that almost surely lies between 0 and 0.5."""
        u = self.rng.uniform
        bins = [tag("bin", bound, self.rng.integers(1, 9)) for bound in (0.1, 0.15, 0.4)]
        return self.pick(
            tag("uniform-deviate", u(0.01, 0.1), u(0.2, 0.4)),
            tag("normal-deviate", u(0.2, 0.3), 0.02),
            tag("lognormal-deviate", u(0.02, 0.06), u(1.2, 2), self.pick(0.9, 0.95, 0.99)),
            tag("lognormal-deviate", u(-4, -3), u(0.1, 0.4)),
            tag("gamma-deviate", u(1, 5), 0.01),
            tag("beta-deviate", u(0.5, 5), 50),
            tag("histogram", 0.02, *bins),
        )

    def share(self):
        """An expression between 0 and 1."""
        x, y = (self.pick(self.deviate(), use("share0"), use("share1"), self.rng.uniform(0.05, 0.4)) for _ in "xy")
        test = tag(self.pick("lt", "gt", "leq", "geq", "eq", "df"), x, 0.11)
        logic = tag(self.pick("and", "or"), test, tag("not", tag("gt", TIME, 5000)))
        remainder = tag("mod", tag("int", value=17), tag("int", value=5))
        whole = tag(self.pick("ceil", "floor"), self.rng.uniform(1, 3))
        share = self.pick(
            x,
            tag(self.pick("min", "max", "mean", "mul"), x, y, 0.3),
            tag("div", tag("add", x, y, 0.1), remainder, whole),
            tag("mul", 0.2, tag("abs", tag(self.pick("sin", "cos", "tanh", "atan", "sinh", "cosh", "sqrt", "exp"), x))),
            tag("mul", x, tag(self.pick("asin", "acos", "tan"), 0.6)),
            tag("div", tag(self.pick("log", "log10"), tag("add", 2, x)), tag("pi")),
            tag("pow", tag("add", 0.1, x), 1.5),
            tag("sub", 0.9, x, tag("neg", 0.05)),
            tag("ite", logic, y, 0.2),
            tag("switch", tag("case", test, y), tag("case", tag("bool", value="false"), 0.7), 0.1),
        )
        return tag("min", 1, tag("max", 0, share))  # SCRAM's bounds on a deviate's range are wide

    def probability(self):
        u = self.rng.uniform
        rate = tag("mul", self.pick(self.deviate(), use("share0"), use("share1")), 10 ** u(-4.5, -3))
        rate = tag("add", 1e-6, rate)  # SCRAM refuses a rate whose range reaches 0
        repair, time = 10 ** u(-3, -1), self.pick(TIME, TIME, u(100, 9000))
        schedule = self.pick(720, u(100, 2000)), self.pick(0, 120, u(0, 3000))
        flaws = u(0, 0.1), u(1, 90), tag("bool", value=self.pick("true", "false")), u(0.5, 1), u(0, 0.2)
        return self.pick(
            self.share(),
            self.share(),
            tag("exponential", rate, time),
            tag("GLM", u(0, 0.1), rate, repair, time),
            tag("Weibull", tag("div", 1, tag("add", rate, 1e-5)), u(0.5, 3), self.pick(0, u(0, 2000)), time),
            tag("periodic-test", rate, *schedule, time),
            tag("periodic-test", rate, repair, *schedule, time),
            tag("periodic-test", rate, u(0, 1e-3), repair, *schedule, *flaws, time),
        )

    def group(self, members):
        size = len(members)
        kind = self.pick("beta-factor", "MGL", "alpha-factor", "phi-factor")
        highest = self.pick(size, self.rng.integers(2, size + 1))
        if kind in ("beta-factor", "MGL"):
            factors = {level: self.share() for level in (range(2, highest + 1) if kind == "MGL" else [size])}
        else:
            factors = dict(enumerate(self.rng.dirichlet(np.ones(highest)), 1))
        return group("G", kind, members, self.probability(), factors)

    def write(self, folder):
        paths = [folder / "logic.xml", folder / "data.xml"]
        for path, text in zip(paths, (self.logic, self.data), strict=True):
            path.write_text(text)
        return paths
