"""The commands and their help."""

import argparse
import functools
import re
from typing import Any, NoReturn

from .. import __version__
from . import flags, values
from .console import Exit

_KINDS = ["solution", "residuals", "phase", "runs", "predicted", "profile", "corner", "trace"]
_EPILOG = """\
examples:
  jaxrecon demo
  jaxrecon discover pelts.csv --save model.json --plot fit.png
  jaxrecon simulate model.json --initial-state 30,4 --times 1900:1930

'jaxrecon COMMAND --help' lists the flags of a command. Lists are separated by
commas, or given by repeating the flag.

exit codes:
  0 ok, 1 a result that is not ok, 2 bad usage or input, 3 a fault of jaxrecon,
  130 interrupted"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any):
        # An abbreviation that works today would break when a flag is added.
        layout = functools.partial(argparse.RawDescriptionHelpFormatter, max_help_position=30)
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)
        # Before Python 3.14, argparse takes -1,0 and -1e3 for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(Exit.BAD_INPUT, f"jaxrecon: error: {message}\nSee '{self.prog} --help'.\n")


def make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jaxrecon",
        description="From sparse, noisy time series to differential equations with error bars.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"jaxrecon {__version__}")
    commands = parser.add_subparsers(
        title="commands", dest="command", metavar="COMMAND", required=True
    )
    for add in (_discover, _reconstruct, _fit, _simulate, _demo):
        add(commands)
    return parser


def _command(commands: Any, name: str, usage: str, summary: str, *examples: str) -> Any:
    return commands.add_parser(
        name,
        prog=f"jaxrecon {name}",
        usage=f"%(prog)s {usage}",
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:" + "".join(f"\n  jaxrecon {name} {line}".rstrip() for line in examples),
    )


def _discover(commands: Any) -> None:
    parser = _command(
        commands,
        "discover",
        "FILE [FILE ...] [options]",
        "find the simplest equations that the data support",
        "pelts.csv --save model.json --plot fit.png",
        "swing.csv --known x=v --degree 1 --terms 'sin(x)'",
        "dishes/*.csv --csv results.csv --plot '{name}.png'",
        "plate.csv --dataset well --degree 2 --csv results.csv",
    )
    flags.add_files(parser)
    flags.add_output(parser, [*_KINDS, *flags.POPULATION_PLOTS, "candidates"], individuals=True)
    flags.add_ansatz(parser, "polynomials, and other laws where the data ask for them")
    group = parser.add_argument_group("search")
    group.add_argument(
        "--reactions",
        type=int,
        metavar="ORDER",
        help="choose among mass-action reactions with up to so many reactants",
    )
    flags.add_noise(group, "chosen from the data")
    group.add_argument(
        "--process-noise",
        action=argparse.BooleanOptionalAction,
        help="whether the state has process noise (default: chosen from the data)",
    )
    flags.add_intervals(group)
    flags.add_solver(group)
    group.add_argument(
        "--time-budget",
        type=values.number,
        metavar="SECONDS",
        help="stop the search after this time, with the best model so far",
    )
    group.add_argument(
        "--hidden",
        type=int,
        metavar="N",
        help="add N components that were not measured (default: only if the data need them)",
    )
    flags.add_knowledge(parser)
    flags.add_table(parser)


def _reconstruct(commands: Any) -> None:
    parser = _command(
        commands,
        "reconstruct",
        "FILE [FILE ...] [options]",
        "fit slopes as in Dierkes's paper, print the protocol, and verify",
        "pelts.csv --degree 3 --no-constant --smoother chebyshev",
        "pelts.csv --no-constant --smoother chebyshev --refine",
    )
    flags.add_files(parser)
    flags.add_output(parser, [*_KINDS, "waterfall", "approximation", "derivative"])
    flags.add_ansatz(parser, "degree 2")
    add = parser.add_argument_group("smoothing and protocol").add_argument
    add(
        "--smoother",
        choices=["spline", "chebyshev"],
        help="the default spline picks its own smoothing; chebyshev has the paper's settings, "
        "and the next three flags imply it",
    )
    add("--chebyshev-order", type=int, metavar="M", help="use M + 1 nodes (default: 80)")
    add("--chebyshev-degree", type=int, metavar="N", help="cut the series here (default: 11)")
    add(
        "--chebyshev-resample",
        choices=["nearest", "linear", "cubic", "smoothing"],
        help="how the nodes get their values (default: linear)",
    )
    add("--points", type=int, metavar="N", help="fit at N equidistant times (chebyshev: 150)")
    add(
        "--threshold",
        type=values.number,
        default=0.1,
        metavar="PERCENT",
        help="the protocol leaves out smaller terms; the model keeps them (default: 0.1)",
    )
    group = parser.add_argument_group("verification and refinement")
    group.add_argument("--refine", action="store_true", help="then fit the solution to the data")
    flags.add_refinement(group, formulas=False)
    flags.add_knowledge(parser)
    flags.add_table(parser)


def _fit(commands: Any) -> None:
    parser = _command(
        commands,
        "fit",
        "FILE [FILE ...] (--equations X=TEXT | --model PATH) [options]\n"
        "       %(prog)s PROBLEM.yaml [options]",
        "fit the parameters of equations that you write, or a PEtab problem",
        "growth.csv --equations 'n = r*n*(1 - n/K)' --parameters r=1,K=100",
        "other.csv --model model.json --plot fit.png",
        "trial.csv --equations 'gut = -ka*gut, body = ka*gut - ke*body' \\\n"
        "    --observables conc=body/V --initial-state 'gut(0)=0,body(0)=0' \\\n"
        "    --parameters ka=1,ke=0.1,V=30 --log ka,ke,V --random ke,V \\\n"
        "    --doses gut=amount --noise combined --individuals subjects.csv",
        "problem.yaml --restarts 50 --save parameters.tsv --plot fit.pdf",
    )
    flags.add_files(parser)
    group = parser.add_argument_group("model")
    source = group.add_mutually_exclusive_group()
    flags.add_equations(source)
    source.add_argument("--model", metavar="PATH", help="start from a saved model")
    flags.add_parameters(group, "the starting value of each parameter")
    flags.add_observables(group)
    flags.add_initial_time(group)
    flags.add_parameter_kinds(group)
    kinds = [*_KINDS, *flags.POPULATION_PLOTS, "waterfall"]
    flags.add_output(
        parser, kinds, ", or for a PEtab problem its parameter table", individuals=True
    )
    flags.add_refinement(parser.add_argument_group("fitting"), formulas=True)
    flags.add_knowledge(parser)
    flags.add_table(parser)


def _simulate(commands: Any) -> None:
    parser = _command(
        commands,
        "simulate",
        "(MODEL | --equations X=TEXT) [options]",
        "solve a model, and print the solution as CSV",
        "model.json --initial-state hare=30,lynx=4 --times 1900:1930",
        "--equations 'x = -k*x' --parameters k=2 --initial-state 1 --times 0,1,2",
        "model.json --inputs feed=2 --initial-state 1 --times 0:10",
        "model.json --doses gut=100@0:48:12 --times 0:72 --run-number 2",
    )
    group = parser.add_argument_group("model")
    source = group.add_mutually_exclusive_group(required=True)
    source.add_argument("model", nargs="?", metavar="MODEL", help="a file that --save wrote")
    flags.add_equations(source)
    flags.add_parameters(group, "values of parameters, in place of the saved ones")
    flags.add_observables(group)
    flags.add_initial_time(group)
    group = parser.add_argument_group("simulation")
    flags.add_initial_state(group, "it holds at the first time", formulas=True)
    flags.several(group, "--times", values.times, "TIMES", "START:STOP, or a list")
    add = group.add_argument
    add("--points", type=int, metavar="N", help="how many times START:STOP has (default: 201)")
    add("--data", metavar="FILE", help="a table of inputs, doses, and times or state not given")
    add(
        "--run-number",
        type=int,
        metavar="N",
        help="whose per-run parameters to take, and which run of the table, counted from 1",
    )
    flags.add_solver(group)
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of CSV")
    add("--save", metavar="PATH", help="write the CSV here instead of printing it")
    add("--plot", metavar="PATH", help="write a figure: png, pdf, svg and others")
    flags.add_table(parser)


def _demo(commands: Any) -> None:
    summary = "run the paper's two examples, then discover on hare and lynx"
    parser = _command(commands, "demo", "[--plot PATH]", summary, "", "--plot demo.pdf")
    parser.add_argument(
        "--plot",
        default="jaxrecon-demo.png",
        metavar="PATH",
        help="where the figure goes (default: %(default)s)",
    )
