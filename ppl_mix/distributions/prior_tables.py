"""Priors written as data: the name of a distribution, and numbers for its parameters."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl_mix.distributions.priors import distribution_class
from ppl_mix.errors import InputError, suggestion

_NAMES = [
    "Beta",
    "Cauchy",
    "Exponential",
    "Gamma",
    "HalfCauchy",
    "HalfNormal",
    "HalfStudentT",
    "InverseGamma",
    "Laplace",
    "LogNormal",
    "Logistic",
    "Normal",
    "StudentT",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
    "InverseWishart",
]


def _is_numbers(value: Any) -> bool:
    if isinstance(value, list):
        return bool(value) and all(map(_is_numbers, value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def distribution(name: str, table: Any) -> Any:
    """The unnamed distribution of a table such as ``{"distribution": "Beta", "alpha": 8, ...}``."""
    if not isinstance(table, Mapping) or not isinstance(family := table.get("distribution"), str):
        raise InputError(
            f"The prior of {name!r} must be a table, such as "
            '{ distribution = "Beta", alpha = 8, beta = 2 }.'
        )
    if family not in _NAMES:
        hint = suggestion(family, _NAMES)
        raise InputError(f"The prior of {name!r} cannot be a {family!r}. {hint}")
    make, given = distribution_class(family).dist, dict(table)
    del given["distribution"]
    valid = inspect.signature(make).parameters.keys() - {"args", "kwargs"}
    for key, value in given.items():
        if key not in valid:
            hint = suggestion(key, sorted(valid))
            raise InputError(f"In the prior of {name!r}, {family} has no {key!r}. {hint}")
        if not _is_numbers(value):
            raise InputError(f"In the prior of {name!r}, {key} must be a number or a list of them.")
    try:
        return make(**{key: np.array(value, float) for key, value in given.items()})
    except (TypeError, ValueError) as error:
        raise InputError(f"The prior of {name!r} is not a whole {family}: {error}") from None
