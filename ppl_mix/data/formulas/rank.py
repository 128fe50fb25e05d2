"""Find the columns of a design matrix that are combinations of earlier ones."""

from dataclasses import dataclass

import numpy as np

from ppl_mix.data.formulas.design import INTERCEPT
from ppl_mix.errors import InputError, listing


@dataclass(frozen=True)
class Aliasing:
    """Which columns are aliased, and the `weights` [kept, aliased] that make them of the rest."""

    aliased: np.ndarray
    weights: np.ndarray
    reasons: list[str]  # a clause for each aliased column


def find_aliasing(matrix: np.ndarray, names: list[str]) -> Aliasing:
    """Go through the columns in order, as R does, and mark each that adds nothing."""
    # Centring first keeps a column with a large mean from passing for the intercept.
    centred = matrix - np.r_[0.0, matrix[:, 1:].mean(axis=0)] if INTERCEPT in names else matrix
    triangle, lengths = np.linalg.qr(centred, mode="r"), np.linalg.norm(matrix, axis=0)
    noise = 1e-9 * np.linalg.norm(triangle, axis=0) + 1e-14 * lengths
    aliased = np.zeros(len(names), bool)
    if len(triangle) == len(names) and (np.abs(np.diag(triangle)) > noise).all():
        return Aliasing(aliased, np.zeros((len(names), 0)), [])
    basis = np.zeros_like(triangle)
    for place, column in enumerate(triangle.T):
        for _ in range(2):  # the second pass removes the rounding error of the first
            column = column - basis @ (column @ basis)
        aliased[place] = (length := np.linalg.norm(column)) <= noise[place]
        basis[:, place] = 0.0 if aliased[place] else column / length
    shares = np.linalg.lstsq(matrix[:, ~aliased] / lengths[~aliased], matrix[:, aliased])[0]
    labels, reasons = np.array(names, object), []
    for name, own in zip(labels[aliased], np.abs(shares.T), strict=True):
        partners = labels[~aliased][own > 1e-6 * own.max(initial=0.0)]
        problem = f"is collinear with {listing(partners)}" if len(partners) else "is always zero"
        reasons.append(f"{name!r} {problem}")
    shares[np.abs(shares) < 1e-9 * lengths[aliased]] = 0.0  # rounding errors
    return Aliasing(aliased, shares / lengths[~aliased, None], reasons)


def check_rank(matrix: np.ndarray, names: list[str]) -> None:
    """Refuse columns that are combinations of earlier ones, by name."""
    if len(names) > len(matrix):
        raise InputError(f"The formula has {len(names)} columns, for only {len(matrix)} rows.")
    if reasons := find_aliasing(matrix, names).reasons:
        raise InputError(f"The term {reasons[0]}. Take it out of the formula.")
