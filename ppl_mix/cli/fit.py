"""``ppl-mix fit``."""

import secrets
import sys
import warnings
from argparse import Namespace
from pathlib import Path

import pandas as pd

from ppl_mix.cli.arguments import RUN_FLAGS, given
from ppl_mix.cli.files import check_free
from ppl_mix.cli.main import INTERRUPTED
from ppl_mix.cli.models import declare, group_name, read
from ppl_mix.data.counts import require_columns
from ppl_mix.data.tables import write_csv
from ppl_mix.errors import FitWarning, InputError, check_count
from ppl_mix.inference.fitting import fit
from ppl_mix.inference.groups import group_seed, split
from ppl_mix.results.calls import check_fdr

_RESPONDER_FILES = (
    "responders",
    "subjects",
    "summary",
    "fits",
    "net_responses",
    "scores",
    "rates",
    "rate_differences",
    "network",
)
_MIXED_FILES = ("groups", "summary", "fits")
_SOME_FAILED = 1


def _fit_group(rows: pd.DataFrame, arguments: Namespace, seed: int) -> dict[str, pd.DataFrame]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        model = declare(rows, arguments)
        result = fit(model, arguments.method, seed=seed, **given(arguments, RUN_FLAGS))
    status = _status(result.converged, result.interrupted, result.warnings)
    tables = {
        "summary": result.summary().reset_index(),
        "fits": status.assign(log_likelihood=result.log_likelihood, aic=result.aic, bic=result.bic),
    }
    if arguments.formula:
        return tables | {"groups": result.group_effects()}
    tables["fits"]["set_aside"] = "\n".join(f"{k}: {why}" for k, why in result.set_aside.items())
    tables |= {
        "responders": result.responders(arguments.fdr, fisher=True),
        "subjects": result.subjects(),
        "net_responses": result.net_responses(),
        "scores": result.scores(),
        "rates": result.response_rates(arguments.arm),
    }
    if arguments.arm and rows[arguments.arm].nunique(dropna=False) > 1:
        tables["rate_differences"] = result.rate_differences(arguments.arm)
    if arguments.level != "subject":
        tables["network"] = result.coupling_network()
    return tables


def _status(converged: bool, interrupted: bool, messages: list[str]) -> pd.DataFrame:
    row = {"converged": converged, "interrupted": interrupted, "warnings": "\n".join(messages)}
    return pd.DataFrame([row])


def _announce(name: str, tables: dict[str, pd.DataFrame], fdr: float) -> None:
    status = tables["fits"].iloc[0]
    if "responders" in tables:
        called = tables["responders"].query("responder")
        text = (
            f"{len(called)} of {len(tables['responders'])} pairs of subject and subset called at "
            f"FDR {fdr:g}, in {called['subject'].nunique()} of {len(tables['subjects'])} subjects"
        )
    else:
        table = tables["summary"].iloc[:, :5].to_string(index=False, float_format="{:.5g}".format)
        text = "\n" * bool(name) + table
    print(f"{name}{text}" + "\nNOT CONVERGED" * (not status["converged"]))
    if left_out := status.get("set_aside"):
        print(f"{name}{len(left_out.splitlines())} subsets were set aside: see fits.csv")
    for message in status["warnings"].splitlines():
        print(f"{name}warning: {message}", file=sys.stderr)


def _led_by(group: dict[str, object], table: pd.DataFrame) -> pd.DataFrame:
    """The table with the group's columns first. One named like a result's gets a prefix."""
    keys = {
        f"by_{name}" if name in table and name not in ("subject", "subset") else name: value
        for name, value in group.items()
    }
    return table.assign(**keys)[[*keys, *(name for name in table if name not in keys)]]


def run(arguments: Namespace) -> int:
    """Fit each group, and write the tables of all that could be fitted."""
    files = _MIXED_FILES if arguments.formula else _RESPONDER_FILES
    paths = {name: Path(arguments.out) / f"{name}.csv" for name in files}
    check_free(paths.values(), arguments.overwrite)
    check_fdr(arguments.fdr)
    check_count("--seed", arguments.seed, 0)
    seed = secrets.randbits(31) if arguments.seed is None else arguments.seed
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in files}
    failures, interrupted = [], False
    if arguments.arm and arguments.formula:
        raise InputError("--arm is for responder models, not for --formula.")
    require_columns(data := read(arguments), [arguments.arm] if arguments.arm else [])
    for key, rows in split(data, arguments.by):
        group = dict(zip(arguments.by, key, strict=True))
        name = group_name(arguments.by, key)
        tables = {"fits": _status(False, True, ["Not fitted: the run was interrupted."])}
        try:
            if not interrupted:
                tables = _fit_group(rows, arguments, group_seed(seed, key))
                _announce(name, tables, arguments.fdr)
        except InputError as error:
            failures.append(f"{name}{error}")
            tables = {"fits": _status(False, False, [f"Not fitted: {error}"])}
        except KeyboardInterrupt:
            if not parts["summary"]:
                raise
        interrupted = bool(tables["fits"]["interrupted"].item())
        for kind, table in tables.items():
            parts[kind].append(_led_by(group, table))
    if not parts["summary"]:
        raise InputError(failures[0])
    Path(arguments.out).mkdir(parents=True, exist_ok=True)
    for kind, found in parts.items():
        if found:
            write_csv(pd.concat(found), paths[kind])
        else:
            paths.pop(kind).unlink(missing_ok=True)  # it would pass for a result of this run
    for failure in failures:
        print(f"ppl-mix: {failure}", file=sys.stderr)
    print(
        f"Wrote {', '.join(path.name for path in paths.values())} to {arguments.out} (seed {seed})."
    )
    return INTERRUPTED if interrupted else _SOME_FAILED if failures else 0
