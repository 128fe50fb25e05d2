"""95% intervals for the mean of a row, and for a new observation of it."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy import special

from ppl_mix.constants import Z_95
from ppl_mix.data.cells import where
from ppl_mix.data.grouped import Observations, Repeated
from ppl_mix.data.labels import match_labels
from ppl_mix.errors import InputError
from ppl_mix.mixed.kernels.rows import INFORMATION
from ppl_mix.mixed.outcomes.base import counts_of, observations
from ppl_mix.mixed.rows import Rows
from ppl_mix.mixed.stored import coding_of, data_of, noise_of
from ppl_mix.mixed.uncertainty import Uncertainty
from ppl_mix.results.fit import Fit
from ppl_mix.results.replicates import parameter_draws

_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 4000, 400, 2 * 10**6


def _parts(rows: int, each: int) -> list[slice]:
    step = max(_MOST_VALUES // each, 1)
    return [slice(k, k + step) for k in range(0, rows, step)]


def _visits(fit: Fit, rows: Rows) -> Repeated | None:
    """The rows' visits, where the residual variance depends on them."""
    coding = coding_of(fit)
    if not (structure := coding.formula.structure) or "sigma" in fit.estimates:
        return None
    if rows.table is None:
        return data_of(fit).repeated
    visit = match_labels(structure.visit.column(rows.table), coding.visits)
    if (new := visit < 0).any():
        raise InputError(f"The fit has no variance for the visit in {where(rows.table, new)}.")
    return Repeated(structure.kind, coding.visits, visit, visit)


def _given_sizes(rows: Rows, weights: Any) -> np.ndarray:
    try:
        if isinstance(weights, str) and rows.table is not None:
            sizes = np.array(rows.table[weights], float)
        else:
            sizes = np.broadcast_to(np.array(weights, float), len(rows.complete))[rows.complete]
    except (KeyError, ValueError):
        sizes = np.zeros(1)
    if not (sizes > 0).all():
        raise InputError("weights must be a column, a number, or a number for each row, above 0.")
    return sizes


def _sizes(fit: Fit, rows: Rows, weights: Any) -> Observations:
    """The trials or the weights of the observations that are to be predicted."""
    coding, data, y = coding_of(fit), data_of(fit), np.zeros(len(rows.x))
    if weights is not None:
        if not (coding.outcome.normal or coding.outcome.has_trials):
            raise InputError(f"A new outcome of the {coding.outcome.name} family has no weight.")
        sizes = _given_sizes(rows, weights)
    elif (table := rows.table) is None:
        return Observations(*(each[data.in_table_order] for each in data.observed))
    elif data.observed.totals.max() > 1:
        parts = coding.formula.outcome
        if len(parts) < 2 or any(name not in table for each in parts for name in each.columns):
            raise InputError(
                "A prediction interval needs the trials. Give the rows the outcome's columns, or "
                "give the trials as weights."
            )
        sizes = counts_of(parts[0], table) + counts_of(parts[1], table)
    else:
        sizes = y + 1.0
    return observations(y, sizes) if coding.outcome.has_trials else observations(y, None, sizes)


def _of_new_groups(rows: Rows, values: Any, part: slice = slice(None)) -> Any:
    """The variance that the effects of unknown groups add, as [..., row]."""
    found: Any = 0.0
    for suffix, z in rows.z.items():
        new = z[part] * (rows.group[suffix][part] < 0)[:, None]
        if f"Sigma{suffix}" in values:
            found = found + ((new @ np.asarray(values[f"Sigma{suffix}"])) * new).sum(axis=-1)
        else:
            found = found + np.asarray(values[f"variances{suffix}"]) @ new.T**2
    return found


def _of_the_mean(around: Uncertainty, rows: Rows, state: Any, root: np.ndarray) -> np.ndarray:
    """The variance of the error in X beta + Z u, by Henderson's equations."""
    criterion: Any = around.criterion
    x, own = rows.x, np.zeros(len(rows.x))
    if any((group >= 0).any() for group in rows.group.values()):
        data, pattern, roots = criterion.data, criterion.pattern, criterion.roots
        loadings, parts = criterion.loadings(state.x), []
        for block, span in zip(data.blocks, roots.spans, strict=True):
            group = rows.group.get(block.suffix, np.full(len(x), -1))
            row, (groups, size) = np.flatnonzero(group >= 0), block.shape
            g = rows.z[block.suffix][row] @ loadings[span, span] if len(row) else np.zeros(0)
            places = np.repeat(row, size), (size * group[row, None] + np.arange(size)).ravel()
            parts.append(scipy.sparse.csr_array((g.ravel(), places), (len(x), groups * size)))
        new, g = scipy.sparse.hstack(parts, "csr"), roots.z @ roots.root(state.x[: roots.size])
        weights = criterion.weights if around.outcome.normal else state.mode.terms[INFORMATION]
        x = x - new @ criterion.penalised(g, state.factor, weights, data.x)[0]
        for part in _parts(len(x), pattern.size):
            dense = new[part].toarray().T
            own[part] = (dense * state.factor.solve(dense)).sum(axis=0)
        own *= criterion.unit(state.x) ** 2
    return own + ((x @ root) ** 2).sum(axis=1)


def _simulated(
    fit: Fit, rows: Rows, sizes: Observations, values: Any, centres: np.ndarray, spread: Any
) -> np.ndarray:
    """The quantiles of new outcomes, about `centres` [draw, row] of the linear predictor."""
    outcome, rng = coding_of(fit).outcome, np.random.default_rng(0)
    noise, found = noise_of(values, outcome, _visits(fit, rows)), []
    noise = np.broadcast_to(noise, (len(centres), len(rows.x)))
    draws = np.arange(max(_DRAWS, len(centres))) % len(centres)
    for part in _parts(len(rows.x), len(draws)):
        variance = spread[part] ** 2 + _of_new_groups(rows, values, part)
        spreads = np.broadcast_to(np.sqrt(variance), centres[:, part].shape)
        mean = outcome.link.inverse(rng.normal(centres[draws, part], spreads[draws]))
        own = Observations(*(each[part] for each in sizes))
        new = outcome.draw(rng, mean, own, noise[draws, part]) / own.totals
        found.append(np.quantile(new, [0.025, 0.975], axis=0, method="inverted_cdf"))
    return np.hstack(found)


def _from_draws(fit: Fit, rows: Rows, sizes: Observations | None) -> np.ndarray:
    known = [suffix for suffix, group in rows.group.items() if (group >= 0).any()]
    latent = any(f"u{suffix}" not in fit.datasets["posterior"] for suffix in known)
    draws = parameter_draws(fit.datasets, latent)
    values = {str(k): np.concatenate(x.to_numpy()) for k, x in draws.data_vars.items()}
    if any(f"u{suffix}" not in values for suffix in known):
        raise InputError("The run ended before it kept a draw of the random effects.")
    step = -(-len(values["beta"]) * len(rows.x) // (10 * _MOST_VALUES))
    values = {name: x[:: min(step, len(x) // 20 or 1)] for name, x in values.items()}
    centres = rows.predictor(values["beta"], {suffix: values[f"u{suffix}"] for suffix in known})
    if sizes is not None:
        return _simulated(fit, rows, sizes, values, centres, np.zeros(len(rows.x)))
    if len(centres) < _FEWEST_DRAWS:  # too few for quantiles in the tails
        return centres.mean(axis=0) + np.outer([-Z_95, Z_95], centres.std(axis=0, ddof=1))
    return np.quantile(centres, [0.025, 0.975], axis=0)


def interval_ends(
    around: Uncertainty, rows: Rows, value: np.ndarray, of_outcomes: bool, weights: Any
) -> np.ndarray:
    """Return the ends [2, row] for new outcomes, or else for the linear predictor `value`."""
    fit, outcome = around.fit, around.outcome
    sizes = _sizes(fit, rows, weights) if of_outcomes else None
    if "posterior" in fit.datasets:
        return _from_draws(fit, rows, sizes)
    visits = _visits(fit, rows) if of_outcomes else None

    def variance(state: Any, root: np.ndarray) -> np.ndarray:
        found = _of_the_mean(around, rows, state, root)
        if sizes is None or not outcome.normal:
            return found
        values = around.criterion.dispersions(state.x)
        noise = noise_of(values, outcome, visits) ** 2 / sizes.weights
        return found + _of_new_groups(rows, values) + noise

    variances, df = around.with_df(variance)
    if sizes is None or outcome.normal:
        ends = value + np.outer([-1.0, 1.0], special.stdtrit(df, 0.975) * np.sqrt(variances))
    else:
        spread = np.where(around.undetermined(rows.x), 0.0, np.sqrt(variances))
        ends = _simulated(fit, rows, sizes, fit.estimates, value[None], spread)
    return np.where(around.undetermined(rows.x), np.nan, ends)
