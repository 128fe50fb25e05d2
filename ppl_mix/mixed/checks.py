"""What a mixed model supplies to the checks of its fit."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.grouped import Block, Grouped, Observations
from ppl_mix.mixed.coding import Coding
from ppl_mix.mixed.kernels.rows import INFORMATION, VALUE, evaluate
from ppl_mix.mixed.likelihood.linear import square_root
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.mixed.prediction import simulate
from ppl_mix.mixed.repeated.graph import draw_visits
from ppl_mix.mixed.stored import coding_of, data_of, linear_predictor, modes_of, noise_of
from ppl_mix.results.checking.findings import Checked
from ppl_mix.results.checking.regression import Simulation, Within, check_rows
from ppl_mix.results.fit import Fit

_WARM_UP, _SWEEPS, _MOST_ROWS, _MOST_TERMS = 30, 2, 200_000, 30
_LOOK = "Look for a missing term or grouping."
_MORE_VARIANCE = {
    "poisson": "Try family='negative_binomial'.",
    "binomial": "Try family='beta_binomial'.",
}


def one_row_each(data: Grouped, outcome: Outcome) -> np.ndarray:
    """List the rows, each as often as it counts. Outside the Gaussian family, a weight says so."""
    weights = np.ones(data.rows) if outcome.normal else data.observed.weights
    share = min(max(_MOST_ROWS, data.rows) / weights.sum(), 1.0)
    return np.repeat(np.arange(data.rows), (share * weights).round().clip(1).astype(int))


def taken(data: Grouped, outcome: Outcome, rows: np.ndarray) -> Grouped:
    """Return those rows. Their labels are in their own order, and not in the table's."""
    y, totals, weights = (each[rows] for each in data.observed)
    observed = Observations(y, totals, weights if outcome.normal else np.ones(len(rows)))
    return replace(
        data,
        x=data.x[rows],
        offset=data.offset[rows],
        observed=observed,
        blocks=[replace(x, group=x.group[rows], z=x.z[rows]) for x in data.blocks],
        row_labels=data.row_labels[np.argsort(data.in_table_order)[rows]],
    )


def in_table_order(checked: Checked, data: Grouped, rows: np.ndarray) -> Checked:
    """Keep one residual for each row of the user's table."""
    kept = np.searchsorted(rows, data.in_table_order)
    return replace(
        checked,
        residuals=checked.residuals.iloc[kept].rename_axis(None),
        expected=checked.expected[kept],
        predictors={name: x[kept] for name, x in checked.predictors.items()},
    )


def _predictors(coding: Coding, x: np.ndarray) -> dict[str, Any]:
    """Recover the main effects from the design, as numbers or as the levels of a factor."""
    design, found = coding.designs[0], {"numbers": {}, "factors": dict[str, np.ndarray]()}
    terms = [term for k, term in enumerate(design.column_terms) if k not in coding.aliased]
    for term in [term for term in dict.fromkeys(terms) if len(term) == 1][:_MOST_TERMS]:
        own, name = x[:, [each == term for each in terms]], design.terms.variables[term[0]].text
        if np.isin(own, (0.0, 1.0)).all() or len(np.unique(own)) == 2:
            found["factors"][name] = np.unique(own, axis=0, return_inverse=True)[1].ravel()
        elif np.ptp(own[:, 0]):
            found["numbers"][name] = own[:, 0]
    return found


def _advice(outcome: Outcome) -> dict[str, str]:
    advice = {"dispersion": _MORE_VARIANCE.get(outcome.name, _LOOK)}
    advice["zeros"] = "Try a class of rows without events, with classes=2 and by_class='~ 1'."
    advice["spread"] = advice["dispersion"]
    if outcome.normal:
        advice["spread"] = "Try the logarithm of the outcome, family='gamma', or weights."
        advice["tails"] = "Check that row, and try a transformation of the outcome."
    advice["effects"] = "Look for a missing predictor of the groups, or try choose_classes."
    advice["uniformity"] = "Try another family, a transformation, or choose_classes."
    return advice


def simulation_of(coding: Coding, data: Grouped, **ways: Any) -> Simulation:
    """Describe the rows, given the `ways` to replicate them."""
    outcome, blocks = coding.outcome, data.blocks
    if (repeated := data.repeated) and (structure := coding.formula.structure):
        subjects, ones = list[object](range(repeated.subject.max() + 1)), np.ones((data.rows, 1))
        blocks = [
            Block(structure.subject.name, "", subjects, [], False, repeated.subject, ones[:, :0])
        ]
    return Simulation(
        pd.Series(data.observed.y, data.row_labels),
        blocks=blocks,
        is_count=not outcome.normal and outcome.name != "gamma",
        is_binary=outcome.has_trials and data.observed.totals.max() <= 1,
        parameters=len(data.terms),
        advice=_advice(outcome),
        **_predictors(coding, data.x),
        **ways,
    )


def about(
    rng: np.random.Generator, outcome: Outcome, observed: Observations, predictor: Any, value: Any
) -> Within:
    """Return the rows' means and SDs at some linear predictors, with a replicate at each."""
    mean = outcome.link.inverse(predictor)
    variance = outcome.variance(mean, observed, value) * observed.totals**2
    new = outcome.draw(rng, mean, observed, value)
    return mean * observed.totals, np.sqrt(np.nan_to_num(variance)), new


def _given_the_data(
    rng: np.random.Generator, fit: Fit, data: Grouped, outcome: Outcome
) -> Iterator[np.ndarray]:
    """Yield linear predictors at draws of the effects, by a random walk from their estimates."""
    shape = outcome.shape(fit.estimates[outcome.parameter].item()) if outcome.parameter else 0.0
    predictor, walks = linear_predictor(fit, data), []
    terms = evaluate(outcome.concave_terms, *data.observed, shape, predictor)
    for block in data.blocks:
        root = square_root(fit.estimates[f"Sigma{block.suffix}"].to_numpy())
        g, v = block.z @ root, modes_of(fit, block.suffix).to_numpy() @ np.linalg.pinv(root, 1e-8).T
        precision = block.cross_products(g * terms[INFORMATION, :, None], g) + np.eye(len(root))
        walks.append((block, g, v, np.linalg.cholesky(np.linalg.inv(precision) * 5.7 / len(root))))
    logs = terms[VALUE]
    while True:
        for block, g, v, spread in walks:
            step = (spread * rng.normal(size=v.shape)[:, None]).sum(axis=-1)
            moved = predictor + (step[block.group] * g).sum(axis=1)
            tried = outcome.evaluate(data.observed, shape, moved)[VALUE]
            gain = block.sum_by_group(tried - logs) - (step * (v + 0.5 * step)).sum(axis=1)
            accepted = gain > -rng.exponential(size=len(v))
            v[accepted] += step[accepted]
            rows = accepted[block.group]
            predictor, logs = np.where(rows, moved, predictor), np.where(rows, tried, logs)
        yield predictor


def check(fit: Fit, rng: np.random.Generator) -> Checked:
    """Check a fit at its estimates."""
    whole, coding = data_of(fit), coding_of(fit)
    outcome, values = coding.outcome, {k: x.to_numpy() for k, x in fit.estimates.items()}
    data = taken(whole, outcome, rows := one_row_each(whole, outcome))
    fixed = data.offset + data.x @ values["beta"]
    predictors = islice(_given_the_data(rng, fit, data, outcome), _WARM_UP, None, _SWEEPS)
    noise = noise_of(values, outcome, data.repeated)

    def fresh(count: int) -> np.ndarray:
        return simulate(rng, data, outcome, values | {"beta": np.tile(values["beta"], (count, 1))})

    def within(count: int) -> Within:
        if data.repeated:
            new = draw_visits(rng, data, np.tile(fixed, (count, 1)), data.repeated.matrix(values))
            return fixed, noise / np.sqrt(data.observed.weights), new
        return about(rng, outcome, data.observed, np.array(list(islice(predictors, count))), noise)

    simulation = simulation_of(coding, data, fresh=fresh, within=within)
    return in_table_order(check_rows(rng, simulation, fixed), whole, rows)
