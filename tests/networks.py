"""Small SBML and PEtab files for the tests, and one problem whose answers have closed forms."""

import re

import numpy as np
from scipy import stats

from jaxrecon._sbml.document import libsbml


def sbml(
    path,
    *,
    compartments=None,
    species=None,
    parameters=None,
    reactions=(),
    rates=None,
    rules=None,
    initial=None,
    functions=None,
    level=(3, 2),
    amend=None,
):
    """A species is a concentration in the first compartment, or a mapping of its attributes.

    A reaction is `("2 A + B -> C", law)`, and then perhaps its local parameters.
    """
    library = libsbml()
    document = library.SBMLDocument(*level)
    model, formula = document.createModel(), library.parseL3Formula
    compartments, varying = compartments or {"cell": 1.0}, {**(rates or {}), **(rules or {})}

    def create(kind, parent=model, **attributes):
        element = getattr(parent, f"create{kind}")()
        for name, value in attributes.items():
            if value is not None:
                assert getattr(element, f"set{name}")(value) == 0, (kind, name)
        return element

    for name, text in (functions or {}).items():
        create("FunctionDefinition", Id=name, Math=formula(text))
    for name, size in compartments.items():
        create("Compartment", Id=name, Size=size, Constant=name not in varying)
    for name, given in (species or {}).items():
        usual = dict.fromkeys(("HasOnlySubstanceUnits", "BoundaryCondition", "Constant"), False)
        own = given if isinstance(given, dict) else {"InitialConcentration": given}
        create("Species", Id=name, **{"Compartment": next(iter(compartments))} | usual | own)
    for name, value in (parameters or {}).items():
        create("Parameter", Id=name, Value=value, Constant=name not in varying)
    for number, (scheme, law, *own) in enumerate(reactions, 1):
        reaction = create("Reaction", Id=f"r{number}", Reversible=False)
        for kind, side in zip(("Reactant", "Product"), scheme.split("->")):
            for count, name in re.findall(r"([\d.]*) *([A-Za-z]\w*)", side):
                reference = create(kind, reaction, Species=name, Stoichiometry=float(count or 1))
                reference.setConstant(True)
        kinetics = create("KineticLaw", reaction, Math=formula(law))
        for name, value in (own[0] if own else {}).items():
            create(
                "LocalParameter" if level[0] == 3 else "Parameter", kinetics, Id=name, Value=value
            )
    for kind, formulas in (("RateRule", rates), ("AssignmentRule", rules)):
        for name, text in (formulas or {}).items():
            create(kind, Variable=name, Math=formula(text))
    for name, text in (initial or {}).items():
        create("InitialAssignment", Symbol=name, Math=formula(text))
    if amend:
        amend(model)
    path.write_text(library.writeSBMLToString(document))
    return path


def petab(folder, model, **tables):
    """Tables are text with spaces between cells, and a dot for an empty one."""
    sbml(folder / "model.xml", **model)
    for name, text in tables.items():
        rows = (["" if x == "." else x for x in line.split()] for line in text.strip().splitlines())
        (folder / f"{name}.tsv").write_text("".join("\t".join(row) + "\n" for row in rows))
    kinds = "".join(
        f"  {x}_files: [{x}s.tsv]\n" for x in ("condition", "observable", "measurement")
    )
    index = "format_version: 1\nparameter_file: parameters.tsv\nproblems:\n"
    (folder / "problem.yaml").write_text(f"{index}- sbml_files: [model.xml]\n{kinds}")
    return folder / "problem.yaml"


# A turns into B at the rate `on * drive`, and back at the rate `off`.
TRUTH = dict(on=0.8, off=0.3, total=2.0, gain=5.0, other_gain=2.0, base=0.4, sd=0.1, share=0.05)
TIMES = [0.25, 0.5, 1, 1, 2, 3, 5]
# Observable, pre-equilibration, condition, time, and the two kinds of override.
DESIGN = [
    *(("signal", ".", "low", t, "gain;base", "sd") for t in [0, *TIMES]),
    *(("signal", "low", "high", t, "other_gain;0.5", "sd") for t in [0, *TIMES]),
    *(("free", "high", "refill", t, ".", 0.02 + 0.01 * t) for t in TIMES),
    *(("bound", ".", "high", t, ".", ".") for t in TIMES),
    *(("ratio", "low", "high", t, ".", ".") for t in TIMES),
    ("free", ".", "low", np.inf, ".", 0.03),
    ("free", "high", "refill", np.inf, ".", 0.03),
]


def states(p, before, condition, t):
    def after(a, b, drive, t):
        rate = p["on"] * drive + p["off"]
        rest = (a + b) * p["off"] / rate
        now = rest + (a - rest) * np.exp(-rate * t)
        return now, a + b - now

    drives, (a, b) = {"low": 0.5, "high": 2.0, "refill": 1.0}, (p["total"], 0.0)
    if before != ".":
        a, b = after(a, b, drives[before], np.inf)
    return after(3.0 if condition == "refill" else a, b, drives[condition], t)


def distributions(p):
    """Of each row of the design, as SciPy has them."""
    for name, before, condition, t, own, noise in DESIGN:
        a, b = states(p, before, condition, t)
        if name == "signal":
            gain, base = (p.get(x) or float(x) for x in own.split(";"))
            yield stats.norm(gain * b + base, p[noise])
        elif name == "free":
            yield stats.lognorm(noise * np.log(10), scale=a)
        elif name == "bound":
            yield stats.norm(b, 0.01 + p["share"] * b)
        else:
            yield stats.laplace(b / a, 0.1)


_RANDOM = np.random.default_rng(3)
VALUES = [float(own.rvs(random_state=_RANDOM)) for own in distributions(TRUTH)]


def log_likelihood(p):
    return sum(own.logpdf(value) for own, value in zip(distributions(p), VALUES))


def log_prior(p):
    return (
        stats.norm(-0.5, 0.05).logpdf(np.log10(p["off"]))
        + stats.lognorm(0.3, scale=np.exp(1.5)).logpdf(p["gain"])
        + stats.laplace(0.1, 0.2).logpdf(p["base"])
    )


BINDING = {
    "model": {
        "compartments": {"cell": 2.0},
        "species": {"A": 7.0, "B": 0.0},
        "parameters": {"on": 9.0, "off": 9.0, "drive": 1.0, "total": 9.0},
        "reactions": [("A -> B", "cell*on*drive*A"), ("B -> A", "cell*off*B")],
        "initial": {"A": "total"},
    },
    "conditions": """
        conditionId drive A
        low 0.5 .
        high 2 .
        refill . 3
        """,
    "observables": """
        observableId observableFormula noiseFormula observableTransformation noiseDistribution
        signal observableParameter1_signal*B+observableParameter2_signal noiseParameter1_signal . .
        free A noiseParameter1_free log10 normal
        bound B floor+share*bound lin normal
        ratio B/A 0.1 lin laplace
        """,
    "parameters": """
        parameterId parameterScale lowerBound upperBound nominalValue estimate """
    """objectivePriorType objectivePriorParameters
        on log10 1e-4 1e4 0.8 1 . .
        off log10 1e-4 1e4 0.3 1 parameterScaleNormal -0.5;0.05
        total lin 0.1 10 2 1 . .
        gain log 1e-3 1e3 5 1 logNormal 1.5;0.3
        other_gain log10 1e-3 1e3 2 1 uniform 0.01;100
        base lin -2 2 0.4 1 laplace 0.1;0.2
        sd log10 1e-4 1e2 0.1 1 . .
        share log10 1e-3 1 0.05 1 . .
        floor lin 0 1 0.01 0 . .
        """,
    "measurements": "observableId preequilibrationConditionId simulationConditionId time "
    "observableParameters noiseParameters measurement\n"
    + "\n".join(" ".join(map(str, (*row, value))) for row, value in zip(DESIGN, VALUES)),
}
