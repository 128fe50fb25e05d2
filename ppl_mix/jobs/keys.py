"""The keys that a declaration may have, and the checks of their values."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ppl_mix.constants import FDR, ROLES, TRIAL_ROLES, flag
from ppl_mix.data import formats
from ppl_mix.errors import InputError, check_count, check_fdr, suggestion
from ppl_mix.options import (
    ANSWER_OPTIONS,
    FOLLOWERS,
    FORMULA_OPTIONS,
    KEYS,
    LAYOUT_OPTIONS,
    OPTIONS,
    PLAN_OPTIONS,
    RESPONDER_OPTIONS,
    TRIAL_OPTIONS,
)

_COLUMNS = ROLES | TRIAL_ROLES
_FOR_RESPONDERS = (
    *LAYOUT_OPTIONS,
    *RESPONDER_OPTIONS,
    *TRIAL_OPTIONS,
    *PLAN_OPTIONS,
    "arm",
    "truth",
)
_OF_A_PLAN = {"arm", "fdr", "seed", *PLAN_OPTIONS} - {
    "endpoints",
    "antigens",
    "primary",
    "correlates",
}
# In TOML, a key that is written below a heading belongs to that heading's table.
_NEVER_UNDER = {key: set(KEYS) for key in ("columns", "priors", "exclusions")}
_NEVER_UNDER |= {"endpoints": _OF_A_PLAN, "antigens": _OF_A_PLAN}
_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list of names",
    dict: "a table",
}
ONE_OR_MANY = "sheet", "by_class"  # whose single value is not a list of one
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
    kinds, names = KEYS[key], []
    if key == "columns" and isinstance(value, dict):
        names = [
            x
            for role, own in value.items()
            for x in (own if role == "batch" and isinstance(own, list) else [own])
        ]
    names = value if isinstance(value, list) and key not in ("arms", "visits", "primary") else names
    if isinstance(value, dict) and (strays := sorted(value.keys() & _NEVER_UNDER.get(key, ()))):
        raise InputError(f"{strays[0]} stands under [{key}]. Move it above the first heading.")
    if type(value) not in kinds or not all(isinstance(each, str) for each in names):
        wanted = "names of columns" if key == "columns" else " or ".join(_WORDS[x] for x in kinds)
        raise InputError(f"In a declaration, {key} must be {wanted}, not {value!r}.")
    return [value] if list in kinds and isinstance(value, str) and key not in ONE_OR_MANY else value


def _named(key: str) -> str:
    return f"{key} ({flag(key)})" if OPTIONS[key].help else key


def refuse_changes(keys: Mapping[str, Any], fitted: Mapping[str, Any], task: str) -> None:
    """Refuse the keys that a task on a finished fit cannot follow, unless the fit had them too."""
    for key, value in keys.items():
        had = fitted.get(key)
        if isinstance(value, dict) and isinstance(had, dict):
            had = only(had, value)  # to which flags may have added
        if task not in FOLLOWERS[key] and value != had:
            raise InputError(
                f"The fit was not made with this setting of {_named(key)}, and a {task} cannot "
                "change it. Leave it out, or make a new fit."
            )


def checked_keys(given: Mapping[str, Any]) -> dict[str, Any]:
    """Check each key that has a value, and that the keys belong to one kind of model."""
    keys = {key: _checked(key, x) for key, x in given.items() if x is not None}
    if "formula" in keys:
        # With marginal means, the reference is a level of their first factor.
        others = [x for x in only(keys, _FOR_RESPONDERS) if x != "reference" or "means" not in keys]
        if others:
            raise InputError(f"{_named(others[0])} is for responder models, not for a formula.")
    elif others := list(only(keys, [*FORMULA_OPTIONS, *ANSWER_OPTIONS])):
        raise InputError(f"{_named(others[0])} needs a formula (--formula).")
    check_count("bootstrap", keys.get("bootstrap"), 0)
    if roles := sorted(keys.get("columns", {}).keys() - _COLUMNS):
        raise InputError(f"[columns] has no key {roles[0]!r}. {suggestion(roles[0], _COLUMNS)}")
    of_a_trial = [*only(keys, [*TRIAL_OPTIONS, *PLAN_OPTIONS]), *trial_names(keys)]
    if of_a_trial and (others := list(only(keys, RESPONDER_OPTIONS))):
        raise InputError(
            f"{_named(others[0])} is for a model of one antigen, and {_named(of_a_trial[0])} for a "
            "model of the whole trial. Leave one of them out."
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
        f"{path} is not valid TOML: {problem}. "
        + (f"The line is {line!r}. " if line else "")
        + hint
    )
