"""What a mixed model's fit says of rows: predictions, residuals and replicates."""

from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.grouped import Grouped
from ppl_mix.errors import InputError, check_choice
from ppl_mix.mixed.intervals import interval_ends
from ppl_mix.mixed.kernels.rows import VALUE
from ppl_mix.mixed.likelihood.linear import square_root
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.mixed.repeated.graph import draw_visits
from ppl_mix.mixed.rows import Chosen, chosen_blocks, code_rows
from ppl_mix.mixed.stored import coding_of, data_of, linear_predictor, modes_of, noise_of
from ppl_mix.mixed.uncertainty import Uncertainty
from ppl_mix.results.fit import Fit
from ppl_mix.results.replicates import parameter_draws, predictive_data, thinned


def predict(
    around: Uncertainty,
    table: pd.DataFrame | None,
    scale: str,
    chosen: Chosen,
    interval: str | None,
    weights: Any,
) -> Any:
    """X beta + Z u, with u = 0 for a group that was not seen, is not given, or is not wanted."""
    check_choice("scale", scale, ["response", "link"])
    check_choice("interval", interval, ["confidence", "prediction", None])
    fit, outcome, of_outcomes = around.fit, around.outcome, interval == "prediction"
    every = len(chosen_blocks(coding := coding_of(fit), chosen)) == len(coding.blocks)
    if table is None and scale == "response" and every and not interval:
        return fit.datasets["fitted"]["fitted"].to_series().rename_axis(None).rename("prediction")
    if of_outcomes and scale == "link" and not outcome.normal:
        raise InputError("A new outcome is on the response scale. Leave out scale='link'.")
    if weights is not None and not of_outcomes:
        raise InputError("weights are only for interval='prediction'.")
    rows = code_rows(fit, table, chosen, of_outcomes)
    modes = {suffix: modes_of(fit, suffix).to_numpy() for suffix in rows.z}
    value = rows.predictor(fit.estimates["beta"].to_numpy(), modes)
    back: Any = outcome.link.inverse if scale == "response" else np.asarray
    found = np.full((3, len(rows.complete)), np.nan)
    found[0, rows.complete] = back(value)
    if not interval:
        return pd.Series(found[0], rows.complete.index, name="prediction")
    if len(value):
        ends = interval_ends(around, rows, value, of_outcomes, weights)
        found[1:, rows.complete] = ends if of_outcomes else back(ends)
    return pd.DataFrame(found.T, rows.complete.index, ["estimate", "lower", "upper"])


def residuals(fit: Fit, kind: str | None) -> pd.Series:
    """The residuals of one kind, or of the kind that lme4 gives for the family."""
    outcome, stored = coding_of(fit).outcome, fit.datasets["fitted"]
    kind = kind or ("response" if outcome.normal else "deviance")
    check_choice("kind", kind, ["response", "pearson", "deviance"])
    found = stored["residual"].to_series().rename_axis(None)
    if kind == "pearson":
        return found
    data = data_of(fit)
    observed, predictor = data.observed, linear_predictor(fit, data)
    with np.errstate(all="ignore"):
        mean = outcome.link.inverse(predictor)
        own = np.where(observed.totals > 0, observed.y / observed.totals, mean)
        values = own - mean
        if kind == "deviance":
            shape = 1.0
            if outcome.parameter and not outcome.normal:
                shape = outcome.shape(fit.estimates[outcome.parameter].item())
            best = np.nan_to_num(outcome.link.forward(own), neginf=-40.0, posinf=40.0)
            ours, full = (outcome.evaluate(observed, shape, x)[VALUE] for x in (predictor, best))
            values = np.sign(values) * np.sqrt(2.0 * np.maximum(full - ours, 0.0))
    return pd.Series(values[data.in_table_order], found.index, name="residual")


def simulate(rng: np.random.Generator, data: Grouped, outcome: Outcome, values: Any) -> np.ndarray:
    """Draw outcomes [..., row], with new groups for each block whose effects `values` lacks."""
    predictor = data.offset + np.asarray(values["beta"]) @ data.x.T
    for block in data.blocks:
        effects, matrix = (values.get(name + block.suffix) for name in ("u", "Sigma"))
        if effects is None:
            effects = rng.normal(size=(*predictor.shape[:-1], *block.shape))
            if matrix is None:
                effects *= np.sqrt(np.asarray(values[f"variances{block.suffix}"]))[..., None, :]
            else:
                effects = effects @ square_root(np.asarray(matrix)).mT
        predictor = predictor + block.contribution(np.asarray(effects))
    if data.repeated:
        return draw_visits(rng, data, predictor, data.repeated.matrix(values))
    noise = noise_of(values, outcome, None)
    return outcome.draw(rng, outcome.link.inverse(predictor), data.observed, noise)


def replicate(fit: Fit, seed: int | None, new_groups: bool) -> Any:
    """Simulate the outcome again, for new groups or from the draws or estimates of the old."""
    data, outcome, rng = data_of(fit), coding_of(fit).outcome, np.random.default_rng(seed)
    names = {f"u{block.suffix}": block.suffix for block in data.blocks}
    kept = fit.datasets.get("posterior", ())
    draws = parameter_draws(fit.datasets, not new_groups and any(x not in kept for x in names))
    if "posterior" in fit.datasets and not new_groups and any(x not in draws for x in names):
        raise InputError("The run ended before it kept a draw of the random effects.")
    draws = thinned(draws, max([data.rows, *(block.z.size for block in data.blocks)]))
    modes: dict[Any, Any] = {name: modes_of(fit, suffix) for name, suffix in names.items()}
    values = dict(draws.drop_vars(names, errors="ignore")) if new_groups else modes | dict(draws)
    new = simulate(rng, data, outcome, values)
    return predictive_data(draws, new[..., data.in_table_order], fit.datasets["observed_data"]["y"])
