"""The keys that a declaration may have, and the checks of their values."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ppl_mix.constants import (
    FDR,
    PLAN_OPTIONS,
    RESPONDER_OPTIONS,
    ROLES,
    TRIAL_OPTIONS,
    TRIAL_ROLES,
    flag,
)
from ppl_mix.data import formats
from ppl_mix.errors import InputError, check_count, check_fdr, suggestion

_NUMBER, _NAMES, _LABEL = (float, int), (str, list), (str, int, float, bool)
FILE = {"encoding": str, "sheet": _NAMES, "decimal": str, "samples": _NAMES, "sample_pattern": str}
LAYOUT = {"layout": str, "columns": dict, "control": _NAMES}
LAYOUT |= {"column_pattern": str, "upper_limit": int}
FOR_FORMULAS = ("family", "link", "weights")
RUN = {
    **dict.fromkeys(["draws", "tune", "chains", "thin", "max_iterations", "points"], int),
    **dict.fromkeys(["keep_latent", "centred", "posterior_mode", "blocked", "reweight"], bool),
    **dict.fromkeys(["target_accept", "tolerance"], _NUMBER),
    **dict.fromkeys(["e_step", "covariance_update"], str),
}
KEYS: dict[str, Any] = {
    **FILE,
    **LAYOUT,
    "by": _NAMES,
    **dict.fromkeys(RESPONDER_OPTIONS, str),
    **dict.fromkeys(["overdispersion", "zero_inflated", "screen", "well_effect"], bool),
    "replicates": (bool, *_NAMES),
    "known_negative": (dict, str),
    "positive_control": (bool, *_NAMES),
    **dict.fromkeys(["formula", *FOR_FORMULAS], str),
    **{"means": _NAMES, "bootstrap": int, "predict": str},
    **{"priors": dict, "method": str, "seed": int, "frozen": str},
    **RUN,
    **{"fdr": _NUMBER, "arm": str, "truth": str},
    **dict.fromkeys(["reference", "baseline_visit"], _LABEL),
    **{"arms": list, "visits": list, "strata": _NAMES, "endpoints": (dict, *_NAMES)},
    **dict.fromkeys(["rule", "beside", "rate_test"], str),
    **dict.fromkeys(
        ["least_probability", "fisher_level", "fold", "least_net", "boost_fold"], _NUMBER
    ),
    **{"antigens": dict, "exclusions": dict, "record": dict},
}
_COLUMNS = ROLES | TRIAL_ROLES
_FOR_RESPONDERS = (*LAYOUT, *RESPONDER_OPTIONS, *TRIAL_OPTIONS, *PLAN_OPTIONS, "arm", "truth")
_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list of names",
    dict: "a table",
}
_LARGEST = 10**6  # bytes
# What a word processor makes of quotes, spaces and minus signs.
_TYPESET = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u2212", '"""\'\' -')


def only(declared: Mapping[str, Any], keys: Any) -> dict[str, Any]:
    """Return those of the keys that are declared, with their values."""
    return {key: declared[key] for key in keys if key in declared}


def trial_names(declared: Mapping[str, Any]) -> dict[str, str]:
    """Return the declared names of the columns that only a model of the whole trial uses."""
    return only(declared.get("columns", {}), TRIAL_ROLES)


def _checked(key: str, value: Any) -> Any:
    if key not in KEYS:
        hint = "It belongs under [columns]." if key in _COLUMNS else suggestion(key, KEYS)
        raise InputError(f"A declaration has no key {key!r}. {hint}")
    value = list(value) if isinstance(value, tuple) else value
    if key == "samples":
        paths = value if isinstance(value, list) else [value]
        value = [os.fspath(x) if isinstance(x, os.PathLike) else x for x in paths]
    kinds = KEYS[key] if isinstance(KEYS[key], tuple) else (KEYS[key],)
    names = []
    if key == "columns" and isinstance(value, dict):
        names = [
            x
            for role, own in value.items()
            for x in (own if role == "batch" and isinstance(own, list) else [own])
        ]
    names = value if isinstance(value, list) and key not in ("arms", "visits") else names
    if isinstance(value, dict) and key in ("columns", "priors", "exclusions"):
        for stray in value.keys() & KEYS.keys():
            raise InputError(f"{stray} stands under [{key}]. Move it above the first heading.")
    if isinstance(value, dict) and key in ("endpoints", "antigens"):
        for stray in value.keys() & {"arm", "fdr", "seed", *PLAN_OPTIONS} - {
            "endpoints",
            "antigens",
        }:
            raise InputError(f"{stray} stands under [{key}]. Move it above the first heading.")
    if type(value) not in kinds or not all(isinstance(each, str) for each in names):
        wanted = "names of columns" if key == "columns" else " or ".join(_WORDS[x] for x in kinds)
        raise InputError(f"In a declaration, {key} must be {wanted}, not {value!r}.")
    return [value] if list in kinds and isinstance(value, str) and key != "sheet" else value


def checked_keys(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check each key that has a value, and that the keys belong to one kind of model."""
    keys = {key: _checked(key, x) for key, x in given.items() if x is not None}
    for key in only(keys, _FOR_RESPONDERS) if "formula" in keys else ():
        if key == "reference" and "means" in keys:
            continue
        raise InputError(f"{key} ({flag(key)}) is for responder models, not for a formula.")
    for key in (
        () if "formula" in keys else only(keys, [*FOR_FORMULAS, "means", "bootstrap", "predict"])
    ):
        raise InputError(f"{key} ({flag(key)}) needs a formula (--formula).")
    check_count("bootstrap", keys.get("bootstrap"), 0)
    for role in keys.get("columns", {}).keys() - _COLUMNS:
        raise InputError(f"[columns] has no key {role!r}. {suggestion(role, _COLUMNS)}")
    for other in [*only(keys, [*TRIAL_OPTIONS, *PLAN_OPTIONS]), *trial_names(keys)]:
        for key in only(keys, RESPONDER_OPTIONS):
            raise InputError(
                f"{key} ({flag(key)}) is for a model of one antigen, and {other} "
                f"({flag(other)}) for a model of the whole trial. Leave one of them out."
            )
    check_fdr(keys.get("fdr", FDR))
    return keys


def read_keys(path: Path) -> dict[str, Any]:
    """Read a TOML file, in whatever encoding and with whatever line ends it was saved."""
    if len(raw := formats.read_bytes(path)) > _LARGEST:
        raise InputError(f"{path} is too large to be a declaration: the limit is 1 MB.")
    text = re.sub(r"\r+\n?", "\n", formats.decode(raw, path))
    # Typeset marks are replaced only if the file is invalid, because a name may contain them.
    for attempt in (text, text.translate(_TYPESET)):
        try:
            return tomllib.loads(attempt)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            problem = str(error)
    place = re.search(r"at line (\d+)", problem)
    line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
    hint = "Text needs quotes, true and false are in lower case, and decimals need a point."
    if "\\" in line:
        hint = "Write a path with forward slashes, or between single quotes."
    raise InputError(
        f"{path} is not valid TOML: {problem}. " + f"The line is {line!r}. " * bool(line) + hint
    )
