"""An analysis plan: all that is decided before the data are seen."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ppl_mix.constants import FDR, RULES
from ppl_mix.data.labels import listed
from ppl_mix.errors import InputError, check_choice, check_count, check_fdr, check_known
from ppl_mix.study.expressions import SCORES
from ppl_mix.study.outcomes import Question


class Group(NamedTuple):
    """Antigens that are judged together."""

    members: list[Any]
    at_least: int = 1  # of them must respond
    is_breadth: bool = False  # its magnitude is the number that do, and not the sum of their nets


def _check_number(option: str, value: Any, least: float, most: float = np.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not least <= float(value) <= most
    ):
        span = f"between {least:g} and {most:g}" if np.isfinite(most) else f"at least {least:g}"
        raise InputError(f"{option} must be a number that is {span}, not {value!r}.")


def _group(name: Any, given: Any) -> Group:
    if isinstance(given, Mapping):
        check_known(
            given, ["breadth", "at_least"], f"The group of antigens {name!r} has no setting"
        )
        at_least = check_count(f"at_least of {name!r}", given.get("at_least", 1), 1)
        group = Group(listed(given.get("breadth")), at_least, True)
    else:
        group = Group(listed(given))
    if len(group.members) < group.at_least:
        raise InputError(f"The group of antigens {name!r} needs {group.at_least} or more members.")
    return group


@dataclass(frozen=True)
class Plan:
    """The arguments of :func:`ppl_mix.analyse`, checked as far as they can be without data."""

    arm: str | None = None
    reference: Any = None
    arms: Any = None
    baseline_visit: Any = None
    visits: Any = None
    strata: Any = None
    endpoints: Any = None
    antigens: Any = None
    rule: str | None = None
    beside: str | None = None
    fdr: float = FDR
    least_probability: float | None = None
    fisher_level: float = 1e-5
    fold: float = 3.0
    least_net: float | None = None
    boost_fold: float = 2.0
    rate_test: str = "barnard"
    title: str | None = None
    protocol: str | None = None
    primary: Any = None
    correlates: Any = None

    def __post_init__(self) -> None:
        check_fdr(self.fdr)
        for name in ("rule", "beside"):
            check_choice(name, getattr(self, name) or RULES[0], RULES)
        check_choice("rate_test", self.rate_test, ["barnard", "fisher"])
        _check_number("least_probability", self.least_probability or 0.0, 0.0, 1.0)
        _check_number("fisher_level", self.fisher_level, 0.0, 1.0)
        _check_number("fold", self.fold, 1.0)
        _check_number("least_net", self.least_net or 0.0, 0.0)
        _check_number("boost_fold", self.boost_fold, 1.0)
        if not isinstance(self.antigens, Mapping | None):
            raise InputError("antigens must be a dict, such as {'any Env': ['Env1', 'Env2']}.")
        for name, text in self.expressions.items():
            if not isinstance(text, str | numbers.Real):
                raise InputError(
                    f"The endpoint {name!r} must be text such as 'IFNg | IL2', not {text!r}."
                )
        if self.correlates is not None:
            Question.of_plan(self.correlates)
        _ = self.groups, self.entries

    @property
    def entries(self) -> list[dict[str, Any]]:
        """The primary endpoints."""
        given = [self.primary] if isinstance(self.primary, Mapping) else listed(self.primary)
        if not all(isinstance(each, Mapping) for each in given):
            raise InputError(
                "Each primary endpoint is a table, such as {endpoint = 'IFNg', visit = 'day28'}."
            )
        return list(map(dict, given))

    @property
    def expressions(self) -> dict[Any, Any]:
        """Each declared endpoint's name and definition."""
        given = self.endpoints
        return dict(given) if isinstance(given, Mapping) else {x: x for x in listed(given)}

    @property
    def groups(self) -> dict[Any, Group]:
        """The groups of antigens, by their names."""
        return {name: _group(name, given) for name, given in (self.antigens or {}).items()}

    def unit(self, antigen: Any, endpoint: Any, of_nets: str) -> str:
        """Say what the magnitude of an antigen or a group is, under an endpoint."""
        if antigen in self.groups and self.groups[antigen].is_breadth:
            return "Antigens called"
        return "Score" if self.expressions.get(endpoint) in SCORES else f"Net response, {of_nets}"
