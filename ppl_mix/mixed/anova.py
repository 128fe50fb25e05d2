"""Likelihood-ratio tests between nested mixed models."""

import warnings
from itertools import pairwise

import numpy as np
import pandas as pd

from ppl_mix.data.grouped import Grouped
from ppl_mix.errors import FitWarning, InputError
from ppl_mix.mixed.likelihood.estimates import integration_notes
from ppl_mix.mixed.likelihood.search import search
from ppl_mix.mixed.result import MixedFit
from ppl_mix.mixed.stored import coding_of, data_of
from ppl_mix.mixed.type_three import type_three
from ppl_mix.results.ratio_tests import ratio_tests

_MOST_NODES, _NOTICEABLE = 2500, 0.005


def _spans(larger: np.ndarray, smaller: np.ndarray) -> bool:
    """Whether one matrix's columns are combinations of another's."""
    basis = np.linalg.qr(larger)[0]
    left = np.linalg.norm(smaller - basis @ (basis.T @ smaller), axis=0)
    return bool((left <= 1e-8 * np.linalg.norm(smaller, axis=0)).all())


def _in_order(data: Grouped) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X, the offset and the outcome, in the order of the table."""
    rows = data.in_table_order
    return data.x[rows], data.offset[rows, None], np.array(data.observed)[:, rows]


def _independent_parts(data: Grouped) -> list[tuple[np.ndarray, np.ndarray]]:
    """The groups and the columns of each set of effects that may be correlated."""
    rows = data.in_table_order
    return [
        (pd.factorize(block.group[rows])[0], z)
        for block in data.blocks
        for z in np.hsplit(block.z[rows], 1 if block.correlated else len(block.effects))
    ]


def _has_effects_of(larger: Grouped, smaller: Grouped) -> bool:
    """Whether the larger model can give the rows every covariance that the smaller can."""
    if not (outer := larger.repeated):
        parts = _independent_parts(larger)
        return not smaller.repeated and all(
            any(np.array_equal(group, other) and _spans(columns, z) for other, columns in parts)
            for group, z in _independent_parts(smaller)
        )
    subjects = pd.factorize(outer.subject)[0]
    if inner := smaller.repeated:
        alike = np.array_equal(pd.factorize(inner.subject)[0], subjects)
        alike &= np.array_equal(pd.factorize(inner.visit)[0], pd.factorize(outer.visit)[0])
        return alike and outer.kind in ("us", inner.kind)
    visits = np.eye(len(outer.visits))[outer.visit]
    columns = {"us": visits, "cs": np.ones((len(visits), 1))}.get(outer.kind, visits[:, :0])
    parts = _independent_parts(smaller)
    return all(np.array_equal(group, subjects) and _spans(columns, z) for group, z in parts)


def _check_pair(fits: tuple[MixedFit, MixedFit], data: tuple[Grouped, Grouped]) -> bool:
    """Refuse two fits whose criteria cannot be compared, and tell whether they are nested."""
    (x, offset, y), (x2, offset2, y2) = map(_in_order, data)
    outcome, other = (coding_of(fit).outcome for fit in fits)
    if y.shape != y2.shape:
        raise InputError(
            f"The fits have {y.shape[1]} and {y2.shape[1]} rows. Fit both to the same rows, which "
            "may mean dropping those with a missing value in a column that only one model uses."
        )
    if not np.array_equal(y, y2):
        raise InputError("The fits differ in their outcome, their weights or the order of rows.")
    if len({x.normal or x.name == "gamma" for x in (outcome, other)}) > 1:
        raise InputError("A Gaussian or Gamma density cannot be compared with one for counts.")
    if (fits[0].method == "reml") != (fits[1].method == "reml"):
        raise InputError("A REML criterion cannot be compared with a likelihood. Fit all by 'ml'.")
    nested = _spans(x2, np.hstack([x, offset - offset2]))
    if fits[0].method == "reml":
        # The criterion depends on how the columns are coded, and not only on what they span.
        volumes = [np.log(np.abs(np.diag(np.linalg.qr(each, mode="r")))).sum() for each in (x, x2)]
        if not (nested and x.shape == x2.shape and abs(volumes[0] - volumes[1]) < 1e-6):
            raise InputError(
                "These REML fits differ in their fixed terms, so their criteria cannot be "
                "compared. Fit both by 'ml'."
            )
    alike = outcome == other or (outcome.name, outcome.link_name) == (
        other.limit.lower(),
        other.link_name,
    )
    return nested and alike and _has_effects_of(data[1], data[0])


def _log_likelihoods(fits: list[MixedFit], data: list[Grouped]) -> np.ndarray:
    """The maxima, all by one rule of integration, so that its error largely cancels."""
    values = np.array([fit.log_likelihood for fit in fits], float)
    rules = {k: fit.info.get("points") for k, fit in enumerate(fits) if data[k].blocks}
    if not (used := {x for x in rules.values() if x}):
        return values
    # The finest rule is taken if every model can afford it.
    effects = max(sum(len(block.effects) for block in each.blocks) for each in data)
    points = max(used) if 1 not in used and max(used) ** effects <= _MOST_NODES else min(used)
    for k in [k for k, x in rules.items() if x != points and (x or points == 1)]:
        again = search(data[k], coding_of(fits[k]).outcome, False, points)
        change, values[k] = abs(values[k] + again.state.value), -again.state.value
        if points == 1 or change > _NOTICEABLE:
            rule = "the Laplace approximation" if points == 1 else f"quadrature at {points} points"
            warnings.warn(
                f"{fits[k].info['coding']['formula']!r} was fitted again with {rule}, which "
                "another of the fits uses, so that the two can be compared."
                + "".join(f" {note}" for note in integration_notes(again)),
                FitWarning,
                stacklevel=4,
            )
    return values


def mixed_anova(fits: list[MixedFit]) -> pd.DataFrame:
    """Test the terms of one fit, or compare several in the order of their sizes."""
    if len(fits) == 1:
        if not fits[0].converged:
            warnings.warn("The fit did not converge.", FitWarning, stacklevel=3)
        return type_three(fits[0]._uncertainty)  # noqa: SLF001
    data, names = [data_of(fit) for fit in fits], [fit.info["coding"]["formula"] for fit in fits]
    nested = [_check_pair(*pair) for pair in zip(pairwise(fits), pairwise(data), strict=True)]
    doubts = [
        f"The fit of {x!r} did not converge."
        for x, fit in zip(names, fits, strict=True)
        if not fit.converged
    ]
    doubts += [
        f"{a!r} does not appear to be nested in {b!r}. Unless it is, the p-value means nothing, "
        "and the models should be compared by AIC."
        for (a, b), sound in zip(pairwise(names), nested, strict=True)
        if not sound
    ]
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    counts = np.array([fit.info["parameters"] for fit in fits])
    return ratio_tests(names, counts, _log_likelihoods(fits, data), data[0].rows)
