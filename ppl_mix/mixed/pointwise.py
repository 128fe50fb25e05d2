"""A mixed model's log-likelihood by row or by group at each draw, and its priors, for ArviZ."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.data.grouped import Block, Grouped, Observations, sort_rows
from ppl_mix.distributions import sensitivity
from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.errors import InputError
from ppl_mix.mixed.classes.coding import Units
from ppl_mix.mixed.classes.likelihood import Integrator
from ppl_mix.mixed.likelihood.linear import square_root
from ppl_mix.mixed.likelihood.quadrature import ladder
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.mixed.prediction import simulate
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.mixed.stored import coding_of, data_of
from ppl_mix.results.checking.statistics import joined
from ppl_mix.results.fit import Fit
from ppl_mix.results.for_arviz import (
    Groups,
    by_draw,
    check_by,
    draw_priors,
    labelled_like,
    log_prior_group,
)
from ppl_mix.results.replicates import parameter_draws, thinned

_MOST_BY_QUADRATURE = 6  # effects of a group. More are integrated by Laplace's method.
_MOST_NESTED = 50


def _matrices(draws: Any, suffix: str) -> np.ndarray:
    """Return a block's matrices. A large diagonal one is kept as a vector."""
    if f"Sigma{suffix}" in draws:
        return np.asarray(draws[f"Sigma{suffix}"])
    variances = np.asarray(draws[f"variances{suffix}"])
    return variances[..., None] * np.eye(variances.shape[-1])


def constants(outcome: Outcome, observed: Observations) -> np.ndarray:
    """Return each row's part of the log-likelihood that no parameter enters."""
    rows, place = np.unique(np.transpose(observed), axis=0, return_inverse=True)
    return np.array([outcome.constant(Observations(*x[:, None])) for x in rows])[place.ravel()]


def integrated(
    data: Grouped, outcome: Outcome, predictors: np.ndarray, roots: Any, values: np.ndarray
) -> np.ndarray:
    """Return log-likelihoods [draw, group], with the first block's effects integrated out.

    Without a block, each row is a group. `values` are those of the family's parameter.
    """
    group = data.blocks[0].group if data.blocks else np.arange(data.rows)
    size = sum(len(block.effects) for block in data.blocks)
    points = (ladder(data, None) or [3 if size <= _MOST_BY_QUADRATURE else 1])[0]
    units = Units(data, group, pd.RangeIndex(group.max() + 1), np.zeros((0, 0)))
    integrate = Integrator(units, outcome, 1, 1 if outcome.normal else points)
    found = [
        integrate.at(predictor[None], (integrate.z @ root)[None], np.array([shape]))[0]
        for predictor, root, shape in zip(predictors, roots, outcome.shape(values), strict=True)
    ]
    return found + np.bincount(group, constants(outcome, data.observed))


def _of_visits(data: Grouped, residuals: np.ndarray, matrices: np.ndarray, by_row: bool) -> Any:
    """Return each subject's log density, or each row's given the subject's other rows."""
    assert data.repeated
    subject, visit, root = data.repeated.subject, data.repeated.visit, data.observed.weights**0.5
    places = np.full((subject.max() + 1, matrices.shape[-1]), -1)
    places[subject, visit] = np.arange(data.rows)
    found = np.empty((len(residuals), data.rows if by_row else len(places)))
    for seen in np.unique(places >= 0, axis=0):
        subjects = np.flatnonzero(((places >= 0) == seen).all(axis=1))
        rows, matrix = places[subjects][:, seen], matrices[:, seen][..., seen]
        own, precision = (root * residuals)[:, rows], np.linalg.inv(matrix)
        pull, constant = own @ precision, np.log(root[rows]) - 0.5 * np.log(2.0 * np.pi)
        if by_row:
            diagonal = np.diagonal(precision, 0, -2, -1)[:, None]
            found[:, rows] = constant + 0.5 * (np.log(diagonal) - pull**2 / diagonal)
        else:
            volume = np.linalg.slogdet(matrix)[1][:, None]
            found[:, subjects] = (constant - 0.5 * pull * own).sum(axis=-1) - 0.5 * volume
    return found


def _is_within(inner: Block, outer: Block) -> bool:
    return len(np.unique(inner.group * len(outer.groups) + outer.group)) == len(inner.groups)


def _blocks_of(data: Grouped, by: Any) -> list[Block]:
    """List the blocks that a new group would have anew: its own, then those nested in it."""
    own = [block for block in data.blocks if block.name == by]
    return own + [x for x in data.blocks if own and x.name != by and _is_within(x, own[0])]


def _side_by_side(inner: Block, outer: Block) -> Block:
    """Make a nested block's effects those of the outer groups, with columns for each inner one."""
    owner = np.empty(len(inner.groups), int)
    owner[inner.group] = outer.group
    place = pd.Series(owner).groupby(owner).cumcount().to_numpy()
    if (copies := place.max() + 1) > _MOST_NESTED:
        raise InputError(
            f"A group of {outer.name!r} has {copies} groups of {inner.name!r}, and at most "
            f"{_MOST_NESTED} can be integrated out with it. Use by={inner.name!r}."
        )
    z = np.eye(copies)[place[inner.group], :, None] * inner.z[:, None]
    return replace(outer, effects=inner.effects * copies, z=z.reshape(len(z), -1))


def _log_likelihood(fit: Fit, data: Grouped, draws: xr.Dataset, by: Any) -> tuple[Any, Any]:
    """Return the values [draw, row or group], and the labels of the second axis."""
    outcome, flat = coding_of(fit).outcome, {k: np.concatenate(x.values) for k, x in draws.items()}
    own = _blocks_of(data, by)
    others = [x for x in data.blocks if x.name not in {block.name for block in own}]
    predictors = data.offset + flat["beta"] @ data.x.T
    predictors = sum((x.contribution(flat[f"u{x.suffix}"]) for x in others), predictors)
    values = flat.get(outcome.parameter, np.zeros(len(predictors)))
    if data.repeated:
        found = _of_visits(data, data.observed.y - predictors, data.repeated.matrix(flat), not by)
        return found, range(found.shape[1]) if by else data.row_labels
    if not own:
        roots = np.zeros((len(values), 0, 0))
        found = integrated(replace(data, blocks=[]), outcome, predictors, roots, values)
        return found[:, data.in_table_order], data.row_labels
    wide = [_side_by_side(each, own[0]) for each in own]
    block = joined(wide)
    roots, start = np.zeros((len(values), *[len(block.effects)] * 2)), 0
    for each, widened in zip(own, wide, strict=True):
        root = square_root(_matrices(flat, each.suffix))
        for _ in range(len(widened.effects) // len(each.effects)):
            span, start = slice(start, start + len(each.effects)), start + len(each.effects)
            roots[:, span, span] = root
    data = sort_rows(data.terms, data.x, data.offset, data.observed, [block], data.row_labels)
    predictors = predictors[:, np.argsort(data.in_table_order)]
    return integrated(data, outcome, predictors, roots, values), block.groups


def pointwise(fit: Fit, by: Any, rng: np.random.Generator) -> Groups:
    """Return the draws with their replicates and log-likelihoods."""
    data, coding = data_of(fit), coding_of(fit)
    structure = coding.formula.structure
    check_by(
        by,
        [structure.subject.name] if structure else list(dict.fromkeys(x.name for x in data.blocks)),
    )
    fresh = [f"u{block.suffix}" for block in _blocks_of(data, by)]
    held = [f"u{block.suffix}" for block in data.blocks if f"u{block.suffix}" not in fresh]
    lacking = any(name not in fit.datasets["posterior"] for name in held)
    draws = thinned(parameter_draws(fit.datasets, latent=lacking), data.rows)
    if any(name not in draws for name in held):
        raise InputError("The run ended before it kept a draw of the random effects.")
    values, labels = _log_likelihood(fit, data, draws, by)
    new = draws.drop_vars(fresh, errors="ignore")
    replicates = simulate(rng, data, coding.outcome, dict(new))[..., data.in_table_order]
    return {
        "posterior": draws,
        "log_likelihood": by_draw("y", values, draws, **{"group" if by else "row": labels}),
        "posterior_predictive": by_draw("y", replicates, draws, row=data.row_labels),
        "observed_data": fit.datasets["observed_data"],
    }


def _log_priors(spec: MixedSpec, draws: xr.Dataset) -> dict[str, np.ndarray]:
    b = (draws["beta"].to_numpy() - spec.origin) @ np.linalg.inv(spec.x_map).T
    logs = {"beta": sensitivity.of_values(spec.beta, b)}
    for each in spec.effects:
        inverse, suffix = np.linalg.inv(each.z_map), each.block.suffix
        matrices = inverse @ _matrices(draws, suffix) @ inverse.T
        logs[f"Sigma{suffix}"] = sensitivity.of_covariance(each.covariance, matrices)
    if spec.noise and (name := spec.outcome.parameter):
        logs[name] = sensitivity.of_noise(spec.noise, draws[name].to_numpy())
    if isinstance(spec.residuals, CovarianceBlock):
        logs["Sigma"] = sensitivity.of_covariance(spec.residuals, _matrices(draws, ""))
    elif spec.residuals:
        logs["rho"] = sensitivity.of_values(spec.residuals, draws["rho"].to_numpy())
    return logs


def priors(model: Any, groups: Groups, rng: np.random.Generator) -> Groups:
    """Return draws of the prior, replicates from them, and the posterior draws' log priors."""
    spec, draws = model.spec, groups["posterior"]
    drawn = draw_priors(model.graph, list(spec.packing.dims), rng, spec.data.rows)
    with np.errstate(all="ignore"):
        new = simulate(rng, spec.data, spec.outcome, drawn)[..., spec.data.in_table_order]
    return log_prior_group(_log_priors(spec, draws), draws) | {
        "prior": labelled_like(drawn, draws),
        "prior_predictive": labelled_like({"y": new}, groups["posterior_predictive"]),
    }
