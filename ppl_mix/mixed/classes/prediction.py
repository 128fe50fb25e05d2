"""What a fit with latent classes says of rows and units, whether its own or new ones."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from ppl_mix.data.grouped import Observations
from ppl_mix.data.labels import match_labels
from ppl_mix.data.reticulate import with_r_missing
from ppl_mix.errors import FitWarning, InputError, check_choice
from ppl_mix.mixed.classes.coding import code_units
from ppl_mix.mixed.classes.spec import ClassSpec, Parameters
from ppl_mix.mixed.classes.stored import classify, parameter_sets
from ppl_mix.mixed.coding import WEIGHTS, complete_rows
from ppl_mix.mixed.columns import as_fitted
from ppl_mix.mixed.likelihood.linear import square_root
from ppl_mix.results.fit import Fit
from ppl_mix.results.replicates import parameter_draws, predictive_data, thinned


def _checked(spec: ClassSpec, table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"The new rows must be a DataFrame, not {type(table).__name__}.")
    return as_fitted(spec.classes.coding.columns, with_r_missing(table))


def _prior(fit: Fit, spec: ClassSpec, w: np.ndarray) -> np.ndarray:
    """Return the probabilities [row, class] that the covariates of membership alone give."""
    sets = parameter_sets(fit, spec)
    return np.asarray(sum(softmax(w @ at.alpha.T, axis=1) for at in sets)) / len(sets)


def memberships(fit: Fit, spec: ClassSpec, table: pd.DataFrame | None) -> pd.DataFrame:
    """Give each unit's probabilities, from the fit's own rows or from new ones."""
    classes, columns = spec.classes, pd.Index(range(spec.count), name="component")
    if table is None:
        shares = fit.datasets["latent_summary"]["membership"].to_numpy()
        return pd.DataFrame(shares, spec.units.labels, columns, copy=True)
    table, formula, notes = _checked(spec, table), classes.coding.formula, list[str]()
    needed = [*classes.membership.terms.variables, *(classes.unit.grouping if classes.unit else ())]
    has_outcomes = any(name in table for each in formula.outcome for name in each.columns)
    if not has_outcomes:
        table = complete_rows(needed, table, None, notes)
        w, labels = classes.units_of(table)[1:]
        shares = _prior(fit, spec, w)
    else:
        if WEIGHTS in fit.tables["rows"] and classes.weights_column not in table:
            raise InputError("The fit has weights, so it needs their column in the new rows too.")
        table = complete_rows([*formula.expressions, *needed], table, classes.weights_column, notes)
        units = code_units(classes, table)
        shares, labels = classify(fit, spec, units)[0].T, units.labels
    for note in notes:
        warnings.warn(note, FitWarning, stacklevel=3)
    return pd.DataFrame(shares, labels, columns)


def _known(bar: Any, labels: Any, table: pd.DataFrame) -> np.ndarray:
    """Find each row's group or unit among the fit's. It is -1 if that is new or not given."""
    if bar is None or not bar.columns <= set(table):
        return np.full(len(table), -1)
    return match_labels(bar.groups(table), list(labels))


def predict(
    fit: Fit, spec: ClassSpec, table: pd.DataFrame | None, scale: str, own: bool, by_class: bool
) -> Any:
    """Predict in each class, and unless `by_class` average over the classes."""
    check_choice("scale", scale, ["response", "link"])
    check_choice("group_effects", own, [True, False])
    classes, coding, summary = spec.classes, spec.classes.coding, fit.datasets["latent_summary"]
    whole = fit.tables["rows"] if table is None else _checked(spec, table)
    needed = list(coding.formula.predictors if own else coding.formula.fixed.variables)
    for expression in needed:
        expression.require(whole)
    complete = whole[list({x for each in needed for x in each.columns})].notna().all(axis=1)
    rows, fixed = whole[complete.to_numpy()], coding.designs[0]
    beta = spec.parameters(fit.estimates).beta
    values = fixed.offset(rows)[:, None] + coding.fixed_part(fixed.matrix(rows))[0] @ beta.T
    if own and coding.blocks:
        group = _known(coding.formula.bars[0], spec.data.blocks[0].groups, rows)
        z = np.hstack([coding.z(block, rows) for block in coding.blocks]) * (group >= 0)[:, None]
        values += (summary["random_effect"].to_numpy()[:, group] * z).sum(axis=2).T
    found = np.full((len(whole), spec.count), np.nan)
    found[complete] = spec.outcome.link.inverse(values) if scale == "response" else values
    if by_class:
        return pd.DataFrame(found, whole.index, pd.Index(range(spec.count), name="class"))
    unit = _known(classes.unit if own else None, spec.units.labels, rows)
    if own and table is None:
        unit = spec.units.unit[spec.data.in_table_order]
    shares = summary["membership"].to_numpy()[unit]
    if (new := unit < 0).any():
        shares[new] = _prior(fit, spec, classes.membership.matrix(rows[new]))
    found[complete] *= shares
    return pd.Series(found.sum(axis=1), whole.index, name="prediction")


def simulate(rng: np.random.Generator, spec: ClassSpec, at: Parameters) -> np.ndarray:
    """Draw new classes, effects and outcomes for the same rows, in the order of the data."""
    data, units = spec.data, spec.units
    z = (units.w @ at.alpha.T + rng.gumbel(size=(len(units.w), spec.count))).argmax(axis=1)
    z = z[units.unit]
    predictor = data.offset + (data.x * at.beta[z]).sum(axis=1)
    if data.blocks:
        v = rng.normal(size=(len(data.blocks[0].groups), spec.z.shape[1], 1))
        u = square_root(at.matrix)[z[data.starts[:-1]]] @ v
        predictor += (u[data.blocks[0].group, :, 0] * spec.z).sum(axis=1)
    observed: Observations = data.observed
    return spec.outcome.draw(rng, spec.outcome.link.inverse(predictor), observed, at.value[z])


def replicate(fit: Fit, spec: ClassSpec, seed: int | None) -> Any:
    """Simulate the outcome again for new units, as ArviZ data."""
    data, rng = spec.data, np.random.default_rng(seed)
    draws = thinned(parameter_draws(fit.datasets, latent=False), data.rows)
    every = spec.parameters(draws)
    new = np.empty((*every.value.shape[:2], data.rows))
    for at in np.ndindex(new.shape[:2]):
        new[at] = simulate(rng, spec, Parameters(*(each[at] for each in every)))[
            data.in_table_order
        ]
    rows = {"row": data.row_labels.to_numpy()}
    observed = xr.DataArray(data.observed.y[data.in_table_order], rows, name="y")
    return predictive_data(draws, new, observed)


@dataclass
class _OneClass:
    """One class's coefficients, in the form that `mixed.means` takes a mixed model's."""

    fit: Fit
    covariance: np.ndarray | None

    def of_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard errors of combinations of them, and infinite degrees of freedom."""
        assert self.covariance is not None
        lacking = np.isnan(self.fit.standard_errors["beta"].to_numpy())
        errors = np.sqrt(((rows @ self.covariance) * rows).sum(axis=1).clip(0.0))
        errors[(np.abs(rows[:, lacking]) > 1e-12).any(axis=1)] = np.nan
        return errors, np.full(len(rows), np.inf)


def for_each_class(fit: Fit, spec: ClassSpec, table: Callable[[Any], pd.DataFrame]) -> pd.DataFrame:
    """Make a table of marginal means or contrasts for each class, and stack them."""
    groups: list[str] = [
        x for x in ("estimates", "standard_errors", "posterior") if x in fit.datasets
    ]
    betas = {name: spec.parameters(fit.datasets[name]).beta for name in groups}
    # How each class's coefficients follow from the published parameters.
    maps = spec.parameters(spec.packing.unflatten(np.eye(len(spec.packing.labels)))).beta
    parts = []
    for k in range(spec.count):
        datasets = {
            name: xr.Dataset({"beta": (("chain", "draw", "term")[1 - x.ndim :], x[..., k, :])})
            for name, x in betas.items()
        }
        own = Fit(
            method=fit.method,
            converged=fit.converged,
            warnings=[],
            info=fit.info,
            datasets=datasets,
            tables={},
        )
        covariance = None
        if "covariance" in fit.datasets:
            covariance = (
                maps[:, k].T @ fit.datasets["covariance"]["covariance"].to_numpy() @ maps[:, k]
            )
        parts.append(table(_OneClass(own, covariance)))
    if "class" in parts[0]:
        raise InputError("The table has a column 'class' of its own. Rename that of the data.")
    return (
        pd.concat(parts, keys=range(spec.count), names=["class"])
        .reset_index(level=0)
        .reset_index(drop=True)
    )
