"""The command's arguments. Nothing heavy is imported here, so that help comes at once."""

import argparse
from collections.abc import Iterable
from typing import NoReturn

from ppl_mix.constants import (
    DETAILED_GROUPS,
    FDR,
    LAYOUTS,
    ROLES,
    RULES,
    TRIAL_ROLES,
    VERSION,
    flag,
)
from ppl_mix.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _add_switches(group: "argparse._ActionsContainer") -> None:
    group.add_argument(
        "--level", choices=["subset", "subject"], help="a call for each subset, or for each subject"
    )
    group.add_argument(
        "--effect",
        choices=["additive", "logit"],
        help="a response adds cells, or shifts the log odds",
    )
    group.add_argument(
        "--overdispersion",
        action=argparse.BooleanOptionalAction,
        help="wells differ by more than binomial noise",
    )


def _add_plan(parser: argparse.ArgumentParser) -> "argparse._ArgumentGroup":
    report = parser.add_argument_group("report (a plan's other choices are made in --model)")
    report.add_argument("--fdr", type=float, help=f"false discovery rate ({FDR})")
    report.add_argument("--arm", metavar="COL", help="split the results by this trial arm")
    report.add_argument(
        "--reference", metavar="ARM", help="the arm that the others are compared with"
    )
    report.add_argument(
        "--baseline-visit",
        metavar="VISIT",
        help="judge each subject's responses against this visit",
    )
    report.add_argument(
        "--means",
        type=_names,
        metavar="COL,COL",
        help="a mixed model's marginal means, and contrasts of the first column within the others",
    )
    report.add_argument(
        "--bootstrap", type=int, metavar="N", help="a mixed model's intervals from N replicates"
    )
    report.add_argument(
        "--predict", metavar="FILE", help="rows for a mixed model to predict, with intervals"
    )
    report.add_argument("--rule", choices=RULES, help="what makes a responder (model)")
    return report


def _add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "results",
        nargs="+",
        metavar="RESULTS",
        help="the --out folder of a fit, a saved fit, or for a classical --rule the counts",
    )
    parser.add_argument("--out", required=True, metavar="DIR", help="folder for the documents")
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier report")
    parser.add_argument("--model", metavar="FILE.toml", help="the plan, which flags override")
    _add_plan(parser)
    _add_reading(parser)
    _add_positive_control(parser)


def _add_demo(parser: argparse.ArgumentParser) -> None:
    _add_whole_trial(parser)
    parser.add_argument(
        "--report", metavar="FILE", help="write a whole trial's report to this file"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", required=True, metavar="DIR", help="folder for the results")
    parser.add_argument("--overwrite", action="store_true", help="replace another run's results")
    parser.add_argument("--method", help="gibbs (default), mh, nuts, em, sem, mcem, ml, reml")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="fit on this Dask cluster")
    parser.add_argument(
        "--frozen",
        metavar="RESULTS",
        help="call the samples under the parameters and thresholds of this earlier --out folder",
    )
    report = _add_plan(parser)
    report.add_argument("--truth", metavar="COL", help="known 0 or 1: adds ROC and FDR curves")
    report.add_argument(
        "--detailed",
        type=int,
        default=DETAILED_GROUPS,
        metavar="N",
        help=f"groups that get figures ({DETAILED_GROUPS})",
    )
    _add_model(parser)
    _add_run(parser)


def _add_compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--methods", type=_names, metavar="M,M", help="by default gibbs, nuts and an EM"
    )
    _add_model(parser)
    _add_run(parser)


def _add_file(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="CSV or other delimited text, xlsx, Parquet, rds, RData, sas7bdat or xpt; several "
        "files, such as one for each plate, make one table",
    )
    _add_reading(parser)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    samples = parser.add_argument_group("who and what each sample is")
    samples.add_argument(
        "--sample-pattern",
        metavar="PATTERN",
        help='how the sample files are named, such as "{subject} {visit}_{antigen}.fcs"',
    )
    samples.add_argument(
        "--samples",
        action="append",
        metavar="FILE",
        help="a table of samples or subjects, such as a list of the arms, which is joined on the "
        "columns that it shares with the data; may be repeated",
    )
    file = parser.add_argument_group("file (recognised where that is certain)")
    file.add_argument("--encoding", help="if not UTF-8, UTF-16 or Windows-1252")
    file.add_argument(
        "--sheet",
        action="append",
        metavar="NAME",
        help="the sheet of a workbook, or an R file's data frame; may be repeated",
    )
    file.add_argument("--decimal", metavar="MARK", help="the decimal mark: a point or a comma")
    file.add_argument(
        "--column-pattern",
        metavar="PATTERN",
        help='how the columns of a wide table are named, such as "{parent}.{subset}...Count"',
    )
    file.add_argument(
        "--upper-limit", type=int, metavar="N", help="the most spots that a reader counts"
    )
    file.add_argument("--layout", choices=LAYOUTS, help="of the counts")
    file.add_argument(
        "--control", action="append", metavar="NAME", help="the negative control; may be repeated"
    )
    for role, meaning in (ROLES | TRIAL_ROLES).items():
        several: dict = {"type": _names, "action": "extend"} if role == "batch" else {}
        file.add_argument(flag(role), metavar="COL", help=meaning, **several)


def _add_positive_control(group: "argparse._ActionsContainer") -> None:
    group.add_argument(
        "--positive-control",
        action="append",
        metavar="NAME",
        help="a stimulation to use only for quality, if not SEB, PHA or PMA; may be repeated",
    )


def _add_check(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--arm", metavar="COL", help="count the subjects in each arm of the trial")
    _add_model(parser)


def _add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--by", type=_names, action="extend", metavar="COL,COL", help="one fit for each group"
    )
    parser.add_argument("--model", metavar="FILE.toml", help="a declaration, which flags override")
    _add_file(parser)

    trial = parser.add_argument_group("whole trial (for several antigens, parents or visits)")
    trial.add_argument(
        "--known-negative",
        action="append",
        metavar="COL=VALUE",
        help="samples that cannot respond, such as visit=day0, or a column of true and false; "
        "may be repeated, for more values or more conditions",
    )
    _add_positive_control(trial)

    model = parser.add_argument_group("one antigen (by default chosen to suit the table)")
    _add_switches(model)
    model.add_argument(
        "--random", choices=["correlated", "independent", "shared"], help="subjects' effects"
    )
    model.add_argument(
        "--coupling",
        choices=["full", "sparse", "shared", "none"],
        help="between subsets' responses",
    )
    model.add_argument(
        "--zero-inflated",
        action=argparse.BooleanOptionalAction,
        help="'no subset responds' has a probability of its own",
    )
    model.add_argument(
        "--well-effect",
        action=argparse.BooleanOptionalAction,
        help="all subsets of a well can be high or low together",
    )
    model.add_argument(
        "--screen",
        action=argparse.BooleanOptionalAction,
        help="set aside subsets with almost no cells, or with nearly all",
    )
    model.add_argument("--baseline", metavar="FORMULA", help="terms of the background (1)")
    model.add_argument("--response", metavar="FORMULA", help="terms of a response (stimulated)")
    model.add_argument(
        "--replicates",
        type=_names,
        nargs="?",
        const=True,
        metavar="COL,COL",
        help="columns that only tell replicate wells apart; alone, all unused columns",
    )

    mixed = parser.add_argument_group("mixed model, in place of a responder model")
    mixed.add_argument("--formula", help="as in lme4, such as 'y ~ x + (x | group)'")
    mixed.add_argument(
        "--family",
        help="gaussian (default), binomial, beta_binomial, poisson, negative_binomial, gamma",
    )
    mixed.add_argument("--link", help="for a binomial outcome: logit (default), probit, cloglog")
    mixed.add_argument("--weights", metavar="COL", help="prior weights, or a proportion's trials")
    mixed.add_argument("--points", type=int, help="of the quadrature of ml; 1 is Laplace's method")


def _add_run(parser: argparse.ArgumentParser) -> None:
    run = parser.add_argument_group("method")
    run.add_argument("--seed", type=int, help="the same seed gives the same result")
    run.add_argument("--draws", type=int, help="draws a chain; by default until the chains agree")
    run.add_argument("--tune", type=int, help="draws of warm-up")
    run.add_argument("--chains", type=int, help="number of chains (4)")
    run.add_argument("--e-step", choices=["collapsed", "conditional"], help="of mcem by subset")
    run.add_argument("--max-iterations", type=int, help="of EM, ml or reml")
    run.add_argument("--strict", action="store_true", help="exit with 3 if a fit does not converge")
    run.add_argument("--cores", type=int, help="cores to use (all)")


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
    _add_switches(parser)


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
    _add_check(command("check", "show how the files are understood, and fit nothing"))
    _add_fit(command("fit", "fit a table, and write the results and a report"))
    _add_report(
        command("report", "apply a plan to a saved fit, and write its tables and documents")
    )
    _add_compare(command("compare", "fit a table by several methods, and compare them"))
    _add_simulate(command("simulate", "write a simulated trial"))
    return parser


def given(arguments: argparse.Namespace, names: Iterable[str]) -> dict:
    """Those of the named flags that were set."""
    return {name: value for name in names if (value := getattr(arguments, name, None)) is not None}
