"""The command's arguments. Nothing heavy is imported here, so that help comes at once."""

import argparse
from collections.abc import Iterable
from typing import Any, NoReturn

from ppl_mix.constants import VERSION, flag
from ppl_mix.errors import InputError
from ppl_mix.options import FOLLOWERS, GROUPS, OPTIONS, TASKS, Option

SWITCHES = "level", "effect", "overdispersion"  # that a simulated trial takes too


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _add_flag(group: "argparse._ActionsContainer", option: Option) -> None:
    parsing: dict[str, Any] = {"metavar": option.metavar, "choices": option.choices}
    parsing = {name: value for name, value in parsing.items() if value}
    if option.kinds is bool:
        parsing["action"] = argparse.BooleanOptionalAction
    elif option.types[:1] in ((int,), (float,)):
        parsing["type"] = option.types[0]
    group.add_argument(flag(option.name), help=option.help, **parsing | option.parsing)


def _add_options(parser: argparse.ArgumentParser, command: str) -> None:
    """Give a command the flags that it follows."""
    parser.add_argument("--model", metavar="FILE.toml", help="a declaration, which flags override")
    for each in GROUPS:
        group = parser.add_argument_group(each.title)
        for option in each.options:
            if option.help and command in map(TASKS.get, FOLLOWERS[option.name]):
                _add_flag(group, option)


def _add_files(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV or other delimited text, xlsx, Parquet, rds, RData, sas7bdat or xpt; several "
        "files, such as one for each plate, make one table",
    )


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_files(parser)
    parser.add_argument("--out", required=True, metavar="DIR", help="folder for the results")
    parser.add_argument("--overwrite", action="store_true", help="replace another run's results")


def _add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "results",
        nargs="+",
        metavar="RESULTS",
        help="the --out folder of a fit, a saved fit, or for a classical --rule the counts",
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="folder for the documents")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier report")


def _add_saved_trial(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", metavar="RESULTS", help="the --out folder of a fit, or a fit")
    parser.add_argument("--visit", help="one visit, by its label")
    parser.add_argument("--antigen", help="one antigen, by its name")
    parser.add_argument("--fdr", type=float, help="false discovery rate (that of the results)")


def _add_explain(parser: argparse.ArgumentParser) -> None:
    _add_saved_trial(parser)
    parser.add_argument("subject", metavar="SUBJECT")


def counts(text: str) -> list[int]:
    """Read whole numbers with commas between them. argparse shows this name in its errors."""
    return [int(each) for each in text.split(",")]


def _add_power(parser: argparse.ArgumentParser) -> None:
    _add_saved_trial(parser)
    parser.add_argument("--parent", help="one parent, by its name")
    parser.add_argument("--endpoint", default="any", help="a subset, or one of the plan's (any)")
    numbers: dict[str, Any] = {"type": counts, "metavar": "N,N"}
    parser.add_argument("--subjects", required=True, help="in each arm", **numbers)
    parser.add_argument(
        "--rates",
        required=True,
        type=lambda text: text.split(","),
        metavar="P,P",
        help="the two arms' true rates of response, such as 0.3,0.6",
    )
    parser.add_argument("--cells", help="parent cells in a well (as in the pilot)", **numbers)
    parser.add_argument("--replicates", help="wells of each kind (as in the pilot)", **numbers)
    parser.add_argument("--seed", type=int, help="the same seed gives the same table")
    parser.add_argument("--out", metavar="DIR", help="folder for power.csv and power.png")
    parser.add_argument("--overwrite", action="store_true", help="replace those files")


def _add_demo(parser: argparse.ArgumentParser) -> None:
    _add_whole_trial(parser)
    parser.add_argument(
        "--report", metavar="FILE", help="write a whole trial's report to this file"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")


def _add_whole_trial(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--whole-trial", action="store_true", help="with two visits, two antigens, CD4 and CD8"
    )


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="FILE", help="the CSV file to write")
    parser.add_argument(
        "--lab-files",
        action="store_true",
        help="make --out a folder, with a whole trial as FlowJo exports and a table of the arms",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    _add_whole_trial(parser)
    parser.add_argument("--subjects", type=int, help="number of subjects (262; whole trial 40)")
    parser.add_argument(
        "--subsets", type=int, help="number of cell subsets (7; whole trial 4; lab files 3)"
    )
    parser.add_argument("--vaccinees", type=float, help="share of subjects vaccinated (0.86; 0.75)")
    parser.add_argument("--seed", type=int, help="the same seed gives the same file")
    for name in SWITCHES:
        _add_flag(parser, OPTIONS[name])


def make_parser() -> argparse.ArgumentParser:
    """The parser of ``ppl-mix``."""
    parser = _Parser(
        prog="ppl-mix",
        description="Call vaccine responders from cell counts, at a stated false discovery rate.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"ppl-mix {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    _add_demo(command("demo", "simulate a trial, fit it and show the result"))
    _add_files(command("check", "show how the files are understood, and fit nothing"))
    _add_fit(command("fit", "fit a table, and write the results and a report"))
    _add_report(
        command("report", "apply a plan to a saved fit, and write its tables and documents")
    )
    _add_explain(command("explain", "show why a subject's samples were called, or were not"))
    _add_power(command("power", "size the next trial from a pilot's fit"))
    _add_files(command("compare", "fit a table by several methods, and compare them"))
    _add_simulate(command("simulate", "write a simulated trial"))
    for name in dict.fromkeys(TASKS.values()):
        _add_options(commands.choices[name], name)
    return parser


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict:
    """Those of the named flags that were set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
