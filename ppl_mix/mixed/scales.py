"""The way back from the linear predictor to the response, through a link or a transformation."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ppl_mix.data.formulas.expressions import NAME
from ppl_mix.mixed.coding import Coding

Transform = Callable[[Any], Any]
_NUMBER = r"\d*\.?\d+(?:e-?\d+)?"
_COLUMN = rf"(?:`[^`]*`|{NAME})"
_TRANSFORMED = re.compile(
    rf"(?P<function>log|log2|log10|log1p|sqrt)\((?:(?P<before>{_NUMBER})\+)?"
    rf"{_COLUMN}(?:[*/](?:{_COLUMN}|{_NUMBER}))*(?P<after>[+-]{_NUMBER})?"
    rf"(?:,(?:base=)?(?P<base>{_NUMBER}))?\)"
)
_BASES = {"log": np.e, "log1p": np.e, "log2": 2.0, "log10": 10.0}


class ResponseScale(NamedTuple):
    """How means and their differences are taken to the scale of the response."""

    mean: Transform | None = None  # None if they are on it already
    ratio: Transform | None = None  # takes a difference to a ratio, if the scale is logarithmic


def response_scale(coding: Coding) -> ResponseScale:
    """Undo the link, or else a logarithm or root that the formula takes of a Gaussian outcome."""
    if not (outcome := coding.outcome).normal:
        is_logarithmic = outcome.link_name in ("log", "logit")
        return ResponseScale(outcome.link.inverse, np.exp if is_logarithmic else None)
    if not (found := _TRANSFORMED.fullmatch(coding.formula.outcome[0].text.replace(" ", ""))):
        return ResponseScale()
    added = float(found["before"] or 0) + float(found["after"] or 0)
    added += found["function"] == "log1p"
    if found["function"] == "sqrt":
        return ResponseScale(lambda x: np.maximum(x, 0.0) ** 2 - added)
    base = float(found["base"] or _BASES[found["function"]])
    return ResponseScale(lambda x: base**x - added, None if added else lambda x: base**x)
