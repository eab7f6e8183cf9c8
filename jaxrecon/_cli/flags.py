"""Groups of flags that commands share. Each is named after its Python option."""

import argparse
from collections.abc import Callable
from typing import Any

import diffrax

from .._optimise.continuation import LevenbergMarquardt
from .._optimise.gauss_newton import GaussNewton
from .._problem.noise_models import NOISE_MODELS
from . import doses, values

SOLVERS = {
    "tsit5": diffrax.Tsit5,
    "dopri5": diffrax.Dopri5,
    "dopri8": diffrax.Dopri8,
    "kvaerno3": diffrax.Kvaerno3,
    "kvaerno5": diffrax.Kvaerno5,
}
METHODS = {"levenberg-marquardt": LevenbergMarquardt, "gauss-newton": GaussNewton}
TABLE_OPTIONS = (
    *("time", "columns", "run", "inputs", "doses", "sigma", "names", "long", "replicates"),
    *("sheet", "encoding", "delimiter", "decimal", "dayfirst", "time_unit", "missing"),
)
POPULATION_PLOTS = "effects", "vpc"
SWITCH = argparse.BooleanOptionalAction


class _Several(argparse.Action):
    """Converts the texts of all occurrences of a flag together."""

    def __call__(self, parser: Any, namespace: Any, text: Any, option_string: Any = None) -> None:
        texts = vars(namespace).setdefault("_texts", {}).setdefault(self.dest, [])
        texts.append(text)
        try:
            setattr(namespace, self.dest, self.const(texts))
        except ValueError as error:
            raise argparse.ArgumentError(self, str(error)) from None


def several(group: Any, flag: str, convert: Callable, metavar: str, text: str) -> None:
    group.add_argument(flag, action=_Several, const=convert, metavar=metavar, help=text)


def given(args: argparse.Namespace, *options: str) -> dict[str, Any]:
    """The options that were set. The others keep the library's defaults."""
    return {name: value for name in options if (value := getattr(args, name, None)) is not None}


def solver_of(args: argparse.Namespace) -> Any:
    return args.solver and SOLVERS[args.solver]()


def add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="a CSV, TSV, text, xlsx, xls or ods table"
    )
    parser.add_argument(
        "--as-runs",
        action="store_true",
        help="fit one model to all files, as runs of one system, instead of one model to each",
    )
    text = "fit a model to each part of one long table, which this column names"
    several(parser, "--dataset", values.names, "COLUMN", text)


def add_table(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading tables",
        "These are detected where the file allows. A column is a name, or a number from 1.",
    )
    add = group.add_argument
    several(group, "--time", values.names_or_pairs, "COLUMN", "the times; x=tx for x's own")
    several(group, "--columns", values.names, "COLUMNS", "the components, in this order")
    several(group, "--run", values.columns, "COLUMN", "names the runs; '' for a single run")
    several(group, "--inputs", values.inputs, "COLUMNS", "measured inputs; u=hold for steps")
    several(
        group,
        "--doses",
        doses.parse,
        "COMPONENT=COLUMN",
        "amounts that are added to a component; without a column, gut=100@0 is one dose, and "
        "gut=100@0:48:12 is one every 12 from 0 to 48",
    )
    several(group, "--sigma", values.renaming, "X=COLUMN", "columns of standard deviations")
    several(group, "--names", values.names_or_pairs, "NAMES", "new names: a list, or OLD=NEW")
    several(
        group,
        "--long",
        values.columns,
        "NAMES[,VALUES]",
        "the columns of a table with one value per row; '' if it is not one",
    )
    add("--replicates", action=SWITCH, help="whether columns OD_1, OD_2, ... measure one component")
    add("--sheet", help="the name or number of a workbook's sheet")
    add("--encoding", help="the code page, such as cp1251")
    add("--delimiter", metavar="CHARACTER", help="what separates cells; also tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add("--dayfirst", action=SWITCH, help="whether 01/02/2024 is in February")
    add("--time-unit", metavar="UNIT", help="convert times to this, from milliseconds to years")
    several(group, "--missing", values.spellings, "TEXT", "more spellings of a missing value")


def add_ansatz(parser: argparse.ArgumentParser, default: str) -> None:
    group = parser.add_argument_group("terms", f"Without --degree and --terms: {default}.")
    group.add_argument("--degree", type=int, metavar="N", help="all monomials up to this degree")
    group.add_argument("--constant", action=SWITCH, help="whether 1 is among them (default: yes)")
    several(group, "--terms", values.items, "TERMS", "any terms, such as 'x, sin(x), s/(K+s)'")
    several(group, "--known", values.known, "X=TEXT", "an equation x=v, or a part 'v=-x+...'")
    add_parameters(group, "starting values of the parameters in --terms and --known")


def add_parameters(group: Any, text: str) -> None:
    several(group, "--parameters", values.parameters, "NAME=VALUE", text)


def add_equations(group: Any) -> None:
    text = """such as 'x = v, v = -k*x', or "x'' = -k*x - c*x'\""""
    several(group, "--equations", values.equations, "X=TEXT", text)


def add_observables(group: Any) -> None:
    text = "what a column measures, such as conc=body/V or 'cases=integral(b*S*I)'"
    several(group, "--observables", values.pairs, "NAME=TEXT", text)


def add_parameter_kinds(group: Any) -> None:
    several(group, "--log", values.names, "NAMES", "fit the logarithms of these parameters")
    text = "a normal prior; for a logarithm, the median and the spread of the logarithm"
    several(group, "--prior", values.priors, "NAME=CENTRE:SPREAD", text)
    several(group, "--per-run", values.names, "NAMES", "parameters with a value for each run")
    several(group, "--random", values.names, "NAMES", "parameters that vary at random between runs")
    text = "the random parameters whose effects are correlated"
    several(group, "--correlated", values.names, "NAMES", text)


def add_knowledge(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("prior knowledge", "A coefficient is named equation[term].")
    several(group, "--fixed", values.fixed, "NAME[=VALUE]", "hold an unknown, such as 'x[v]=1'")
    several(group, "--bounds", values.bounds, "NAME=LOW:HIGH", "such as k=0:1, or k=0: for k >= 0")
    several(group, "--constraints", values.items, "TEXT", "linear equations, such as 'a + b = 1'")
    several(group, "--conserved", values.items, "TEXT", "constant totals, such as 'S + I + R'")


def add_noise(group: Any, default: str) -> None:
    kinds = f"{', '.join(NOISE_MODELS)}; or by column, as cases=poisson (default: {default})"
    several(group, "--noise", values.noise, "KIND", kinds)


def add_intervals(group: Any) -> None:
    group.add_argument(
        "--intervals",
        choices=["linear", "profile"],
        help="profile follows the likelihood: slower, but right on sparse data (default: linear)",
    )
    text = "a quantity with its error and interval, such as 'R0 = beta/gamma'"
    several(group, "--derive", values.pairs, "NAME=TEXT", text)
    text = "then draw from the posterior, so many times in each of four chains"
    group.add_argument("--sample", type=int, metavar="DRAWS", help=text)


def add_solver(group: Any) -> None:
    group.add_argument(
        "--solver",
        type=str.lower,
        choices=list(SOLVERS),
        metavar="NAME",
        help=f"one of {', '.join(SOLVERS)}; the last two are for stiff models (default: one "
        "that notices stiffness)",
    )


def add_initial_state(group: Any, text: str, *, formulas: bool) -> None:
    text = f"30,4 or hare=30,lynx=4; {text}"
    text += "; a formula such as S=N-I0, or 'gut(0)=0', becomes part of the model" * formulas
    convert = values.state_or_formulas if formulas else values.state
    several(group, "--initial-state", convert, "VALUES", text)


def add_initial_time(group: Any) -> None:
    text = "when the initial state holds: a number, or a formula of parameters such as t0"
    group.add_argument("--initial-time", metavar="TIME", help=text)


def add_refinement(group: Any, *, formulas: bool) -> None:
    add = group.add_argument
    add("--method", choices=list(METHODS), help="the optimiser (default: levenberg-marquardt)")
    add_noise(group, "the first")
    add(
        "--process-noise",
        nargs="?",
        const=True,
        type=lambda text: values.names([text]),
        metavar="NAMES",
        help="estimate process noise in the state, or in only these components",
    )
    add_initial_state(group, "where the fit of the initial state starts", formulas=formulas)
    add(
        "--fit-initial-state",
        nargs="?",
        const=True,
        type=lambda text: values.names([text]),
        metavar="NAMES",
        help="fit the initial values of only these components (default: all)",
    )
    add(
        "--no-fit-initial-state",
        dest="fit_initial_state",
        action="store_const",
        const=False,
        help="hold the initial state",
    )
    add("--restarts", type=int, metavar="N", help="try N further starts, and keep the best fit")
    add_intervals(group)
    add("--max-steps", type=int, metavar="N", help="the most steps of the optimiser")
    add("--history", action="store_true", default=None, help="print each step of the optimiser")
    add_solver(group)


def add_output(
    parser: argparse.ArgumentParser,
    kinds: list[str],
    also_saved: str = "",
    *,
    individuals: bool = False,
) -> None:
    group = parser.add_argument_group(
        "output", "In a path other than that of --csv, {name} stands for each file or dataset."
    )
    add = group.add_argument
    add("--json", action="store_true", help="print the report as JSON, and nothing else")
    add(
        "--csv",
        metavar="PATH",
        help="write a row of results for each file or dataset; - prints them",
    )
    add("--save", metavar="PATH", help=f"write the model as JSON{also_saved}")
    if individuals:
        add("--individuals", metavar="PATH", help="write each run's values in a population, as CSV")
    add("--plot", metavar="PATH", help="write a figure: png, pdf, svg and others")
    add(
        "--plot-kind",
        choices=kinds,
        metavar="KIND",
        help=f"{', '.join(kinds)} (default: the first, or runs for a population or many runs)",
    )
