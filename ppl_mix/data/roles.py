"""Which column of a lab's table plays which part."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from ppl_mix.constants import ROLES, flag
from ppl_mix.data.cells import find_column, fold, no_column
from ppl_mix.errors import InputError, check_known, listing, suggestion

# The names that play a part, folded. The first is ours, and wins over the others.
_NAMES = {
    "subject": "subject subjectid ptid pubid pid uid patient patientid participant participantid "
    "donor donorid animal animalid",
    "subset": "subset cytokine population cellsubset cytokinesubset",
    "stimulated": "stimulated",
    "antigen": "antigen stimulation stim stimulus condition peptide",
    "count": "count cytnum",
    "total": "total parentcount totalcount totalcells",
    "cells": "cells cellsperwell cells/well cellcount cellnumber cellsplated pbmc pbmcperwell",
    "control_count": "countbg cytnumneg controlcount countcontrol",
    "control_total": "controltotal totalcontrol totalbg parentcountbg totalcountbg",
}
# The names in SAS data sets, which count only where none of those above is found.
_CDISC = {"subject": ["usubjid", "subjid"]}
_SPOTS = re.compile(
    r"(n|no|num(ber)?(of)?)?(spots?|sf[uc]s?|spotforming(units?|cells?)(\(sf[uc]s?\))?)"
    r"(count|no|number|(per|/)well)?"
)
# Some labs put all parent cells under these names, and others only the negative ones.
_TWO_FACED = {"": "nsub", "control_": "nsubneg"}
# The columns that place a count within a whole trial. A table may lack any of them.
_PLACES = {
    "visit": "visit visitno visitnumber visitday visitid timepoint day studyday week",
    "antigen": _NAMES["antigen"],
    "parent": "parent gate tcellsubset tcellsub parentpopulation",
    "well": "well wellid wellno wellnumber replicate rep replicateid replicateno repno",
}
_FILE_NAME = re.compile(r"sample(name|file)?:?|(fcs)?file(name)?|\$?fil|fcs")
_PERCENT = re.compile(r"%|percent|pct|freq|^prop|^frac", re.IGNORECASE)
_OF_CONTROL = re.compile(r"bg|background|neg|control|ctrl|unstim")
_NET = re.compile(r"(?i)(^|[\W_])(net|adj(usted)?|(bg)?sub(tracted)?|diff|corrected)($|[\W_])")
_CONTROL = re.compile(
    r"(un|non|no|not)stim(ulated|ulation)?|neg(ative)?(ctrl|control)?|control|ctrl|dmso|"
    r"medi(a|um)|mock|nil|uns|background|noantigen|nopeptide|cellsonly"
)


_POSITIVE_CONTROL = re.compile(
    r"(seb|pha[lpm]?|pma([/+&]?i(ono(mycin)?)?)?|cona|cytostim|mito(gen)?|pos(itive)?)(ctrl|control)?"
)


def is_positive_control(name: object, beside: Iterable[object] = ()) -> bool:
    """Tell whether a stimulation's name is a usual one for a positive control, numbered or not.

    Beside "Con B", "Con A" is the consensus sequence of a clade, and not concanavalin.
    """
    if fold(name) == "cona" and any(re.fullmatch("con[b-z]", fold(x)) for x in beside):
        return False
    return bool(_POSITIVE_CONTROL.fullmatch(fold(name).rstrip("0123456789")))


def trial_columns(columns: Iterable[Any], given: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Find the columns for the visit, antigen, parent and well, of those that a table has."""
    if not isinstance(given, Mapping | None):
        raise InputError("columns must be a dict, such as {'visit': 'VISITNO'}.")
    if unknown := [role for role in given or {} if role not in _PLACES]:
        raise InputError(
            f"No column has the part {unknown[0]!r} here. {suggestion(unknown[0], _PLACES)}"
        )
    columns = list(columns)
    found: dict[str, Any] = {}
    named = {role: find_column(columns, name) for role, name in (given or {}).items()}
    free = [name for name in columns if name not in named.values()]
    for role, names in _PLACES.items():
        alike = [name for name in free if fold(name) in names.split()]
        alike = [named[role]] if role in named else [x for x in alike if fold(x) == role] or alike
        if len(alike) > 1:
            raise InputError(
                f"Any of {listing(alike)} could be the column {role!r}. Name it with {flag(role)} "
                f"COL (or columns={{{role!r}: ...}})."
            )
        found |= {role: alike[0]} if alike else {}
    return found


def is_control(name: object) -> bool:
    """Whether a stimulation's name is a usual one for the negative control, numbered or not."""
    return bool(_CONTROL.fullmatch(fold(name).rstrip("0123456789").removesuffix("+costim")))


def names_a_group(column: object) -> bool:
    """Whether a column's name is one whose values are never replicates of one another."""
    return (
        fold(column) in " ".join(_PLACES[role] for role in ("visit", "antigen", "parent")).split()
    )


def names_the_antigen(column: object) -> bool:
    """Tell whether a column's name is a usual one for the stimulation."""
    return fold(column) in _PLACES["antigen"].split()


def names_a_batch(column: object) -> bool:
    """Tell whether a column's name is a usual one for the wells that were run together."""
    return bool(re.search("plate|run|batch", fold(column)))


def names_an_arm(column: object) -> bool:
    """Tell whether a column's name is a usual one for the arm of a trial."""
    return bool(re.fullmatch(r"(study|trial)?(arm|treatment|trt)(arm|group|01p)?", fold(column)))


def names_a_replicate(column: object) -> bool:
    """Whether a column's name is a usual one for the number of a replicate well."""
    return bool(re.fullmatch(r"(rep(licate)?|well)(id|no|number)?", fold(column)))


def usual_role(column: object) -> str | None:
    """Say whether a column's name is a usual one for the subject, the visit or the antigen."""
    subject = " ".join([_NAMES["subject"], *_CDISC["subject"]])
    names = {"subject": subject, "visit": _PLACES["visit"], "antigen": _NAMES["antigen"]}
    return next((role for role in names if fold(column) in names[role].split()), None)


def has_a_usual_part(column: object) -> bool:
    """Tell whether a column's name is a usual one for any part in a table of counts."""
    usual = " ".join(
        [*_NAMES.values(), *_PLACES.values(), *_CDISC["subject"], *_TWO_FACED.values()]
    )
    return fold(column) in [*usual.split(), "plate", "batch", "run", "arm", "age", "site", "dose"]


def file_name_columns(table: pd.DataFrame) -> list[str]:
    """Name the columns that hold the names of sample files, by their headings or their content."""
    first = {name: str(cell).lower() for name, cell in table.iloc[0].items()}
    return [x for x in table if _FILE_NAME.fullmatch(fold(x)) or first[x].endswith(".fcs")]


def names_spots(column: object) -> bool:
    """Tell whether a column's name is a usual one for the spots in a well."""
    return bool(_SPOTS.fullmatch(fold(column)))


def names_a_share(column: object) -> bool:
    """Tell whether a column's name suggests percentages or proportions."""
    return bool(_PERCENT.search(str(column)))


def refuse_percentages(shares: Sequence[str]) -> None:
    """Refuse a table that has these columns of percentages, and no count to take them of."""
    if shares:
        raise InputError(
            f"The table has percentages ({listing(shares, 2)}) but not the count of their parent, "
            "and a percentage does not say how many cells it rests on. Export the number of cells "
            "in each gate (in FlowJo, the statistic Count), or the parent's Count with each "
            "subset's Freq. of Parent. If a column already counts the parent, name it with --total "
            "COL (or columns={'total': ...})."
        )


class Roles:
    """The columns by part: those given, and the others as they are recognised."""

    def __init__(self, columns: Iterable[str], given: Mapping[str, str] | None) -> None:
        self.columns = list(columns)
        if not isinstance(given, Mapping | None):
            raise InputError("columns must be a dict, such as {'subject': 'PTID'}.")
        check_known(given or {}, ROLES, "No column has the part")
        self.given = {role: find_column(self.columns, x) for role, x in (given or {}).items()}
        if len(set(self.given.values())) < len(self.given):
            raise InputError(f"One column cannot play two of the parts {listing(self.given)}.")
        self.used: dict[str, str] = {}

    def _called(self, names: list[str]) -> list[str]:
        free = [name for name in self.columns if name not in self.given.values()]
        return [name for name in free if fold(name) in names]

    def candidates(self, role: str) -> list[str]:
        """The columns that could play a part."""
        if role in self.given:
            return [self.given[role]]
        if role.endswith("percent"):
            free = [x for x in self.columns if x not in self.given.values() and not _NET.search(x)]
            shares, of_control = filter(names_a_share, free), role.startswith("control")
            return [x for x in shares if bool(_OF_CONTROL.search(fold(x))) == of_control]
        names = _NAMES.get(role, "").split()
        later = (
            [x for x in map(fold, self.columns) if names_spots(x)]
            if role == "count"
            else _CDISC.get(role, [])
        )
        return self._called(names[:1]) or self._called(names) or self._called(later)

    def take(self, role: str) -> str:
        """The one column that plays a part."""
        found = self.candidates(role)
        settle = f"Name it with {flag(role)} COL (or columns={{{role!r}: ...}})."
        if len(found) > 1:
            raise InputError(f"Any of {listing(found)} could be the column {role!r}. {settle}")
        if not found:
            missing = no_column(self.columns, role, self.used.values())
            if role == "total":
                settle += " If the counts are spots, give --layout elispot (or layout=)."
            if role == "stimulated":
                settle += " If the stimulations are named, give their column with --antigen COL."
            raise InputError(f"{missing} {settle}")
        self.used[role] = found[0]
        return found[0]

    def take_amount(self, prefix: str) -> tuple[str, str]:
        """Return the role and the column of a well's count, or failing that of its percentage."""
        count, percent = f"{prefix}count", f"{prefix}percent"
        if count in self.given and percent in self.given:
            raise InputError(f"Give {flag(count)} or {flag(percent)}, not both.")
        by_share = percent in self.given or (
            self.candidates(percent) and not self.candidates(count)
        )
        return (role := percent if by_share else count), self.take(role)

    def take_parent(self, prefix: str, shares: str | None = None) -> tuple[str, bool]:
        """Return the column of a well's parent cells, and whether it has only the negative ones.

        `shares` is the column of percentages, if the counts must be recovered from those.
        """
        total, negative = f"{prefix}total", f"{prefix}negative"
        if total in self.given and negative in self.given:
            raise InputError(f"Give {flag(total)} or {flag(negative)}, not both.")
        if negative not in self.given and not self.candidates(total):
            for name in self._called([_TWO_FACED[prefix]])[:1]:
                if not prefix:
                    raise InputError(
                        f"Some labs put all parent cells in {name!r}, and others, as MIMOSA does, "
                        f"only the negative ones. Say which: --total {name} or --negative {name} "
                        f"(or columns={{'total': {name!r}}}, or {{'negative': {name!r}}})."
                    )
                self.given[negative if "negative" in self.used else total] = name
        role = negative if negative in self.given else total
        if shares and (role == negative or not self.candidates(total)):
            refuse_percentages([shares])
        return self.take(role), role == negative
