"""Turn the minimum of a mixed model's criterion into a `Fit`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ppl_mix.constants import Z_95
from ppl_mix.data.packing import labelled
from ppl_mix.errors import InputError, check_count, listing
from ppl_mix.mixed.likelihood.laplace import LaplaceCriterion
from ppl_mix.mixed.likelihood.linear import LinearCriterion, LinearState
from ppl_mix.mixed.likelihood.search import MOST_STEPS, Minimum, largest_spread, on_boundary, search
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.mixed.troubles import (
    scaling_notes,
    separated_terms,
    separation_notes,
    single_trial_notes,
)
from ppl_mix.numerics.minimise import slopes
from ppl_mix.results.fit import Fit
from ppl_mix.results.wald import wald_intervals

_NUDGE, _HUGE = 1e-5, 10.0
_SINGULAR = (
    "The residuals' covariance matrix tends to a singular one, so the likelihood has no maximum. "
    "Some visits have too few subjects, or repeat each other. Use a simpler structure, such as cs."
)


def _published(found: Minimum, x: np.ndarray) -> np.ndarray:
    """The parameters in the user's units."""
    criterion = found.criterion
    if isinstance(criterion, LaplaceCriterion):
        beta = criterion.x_map @ x[criterion.fixed]
    else:
        beta = found.state.beta  # profiled out, so not in x
    return criterion.packing.flatten({"beta": beta, **criterion.dispersions(x)})


def _uncertainty(found: Minimum) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The parameters' covariance matrix, those that are undetermined, and beta's df."""
    criterion, state, near = found.criterion, found.state, found.near
    inverse, terms = found.curvature.inverse(), len(criterion.data.terms)
    steps = _NUDGE * np.eye(len(state.x))
    changes = [_published(found, state.x + h) - _published(found, state.x - h) for h in steps]
    jacobian = np.nan_to_num(np.transpose(changes), posinf=0.0, neginf=0.0) / (2.0 * _NUDGE)
    own, df = np.zeros(len(jacobian)), np.full(terms, np.inf)
    by_sigma = 0.0  # the variance of the log of sigma^2, if that was profiled out
    if isinstance(criterion, LinearCriterion) and criterion.data.blocks:
        # Log sigma follows theta along the profile, and has an independent error about it.
        own, by_sigma = jacobian[:, -1] / np.sqrt(2.0 * criterion.count), 2.0 / criterion.count
        jacobian = jacobian @ slopes(near, lambda point: point.x).T
    covariance = jacobian @ inverse @ jacobian.T + np.outer(own, own)
    loose = ((jacobian @ found.curvature.flat) ** 2).sum(axis=1) > 1e-2 * np.diag(covariance)
    if isinstance(state, LinearState):
        covariance[:terms, :terms] = state.covariance
        # Satterthwaite's degrees of freedom are 2 over the variance of a log variance.
        rates = slopes(near, lambda point: np.log(np.diag(point.covariance)))
        df = 2.0 / (((inverse @ rates) * rates).sum(axis=0) + by_sigma)
        # A standard error that changes along a flat direction is as arbitrary as the variance.
        loose[:terms] = (np.abs(found.curvature.flat.T @ rates) > 1e-4).any(axis=0)
    return covariance, loose & (np.diag(covariance) + np.abs(jacobian).sum(axis=1) > 0), df


def _table(found: Minimum, errors: np.ndarray, df: np.ndarray) -> pd.DataFrame:
    packing, estimate, terms = found.criterion.packing, _published(found, found.state.x), len(df)
    positive = np.zeros(len(estimate), bool)
    for name, places in list(packing.places.items())[1:]:
        positive[np.diag(places) if name.startswith("Sigma") else places] = name != "rho"
    ends = wald_intervals(estimate, errors, positive, np.zeros_like(positive))
    if "rho" in packing.places:  # it is the last, and gets Fisher's transformation
        half = Z_95 * errors[-1] / (1.0 - estimate[-1] ** 2)
        ends[:, -1] = np.tanh(np.arctanh(estimate[-1]) + np.array([-half, half]))
    half = special.stdtrit(df, 0.975) * errors[:terms]
    ends[:, :terms] = estimate[:terms] - half, estimate[:terms] + half
    tests = np.full((2, len(estimate)), np.nan)
    tests[:, :terms] = df, 2.0 * special.stdtr(df, -np.abs(estimate / errors)[:terms])
    return pd.DataFrame(
        np.column_stack([estimate, errors, *ends, np.zeros(len(estimate)), *tests]),
        pd.Index(packing.labels, name="parameter"),
        ["estimate", "se", "lower", "upper", "mcse", "df", "p_value"],
    )


def _boundaries(found: Minimum) -> tuple[np.ndarray, list[str]]:
    """The parameters that ended on a boundary, and what to say of them."""
    criterion, x = found.criterion, found.state.free
    packing, roots, zero = criterion.packing, criterion.roots, on_boundary(criterion, x)
    values, vanished = criterion.dispersions(found.state.x), zero[: roots.size][roots.diagonal]
    edge, clauses = np.zeros(len(packing.labels), bool), []
    for block, span in zip(criterion.data.blocks, roots.spans, strict=False):
        if vanished[span].any():
            none = np.diag(values[name := f"Sigma{block.suffix}"]) == 0.0
            edge[packing.places[name][none[:, None] & block.free]] = True
            clauses.append(
                f"the variance of {listing(np.array(block.effects)[none])} between the groups of "
                f"{block.name!r} is zero"
                if none.sum() == vanished[span].sum()
                else f"one of the effects of {block.name!r} is perfectly correlated with the others"
            )
    advice = "The estimates are still valid, but simpler random terms would fit as well."
    messages = [f"The fit is singular: {', and '.join(clauses)}. {advice}"] if clauses else []
    if (limit := criterion.outcome.limit) and zero[-1]:
        edge[-1] = True
        messages.append(
            f"The estimate of {criterion.outcome.parameter} is infinite, since the counts vary no "
            f"more than {limit} counts would. Use family={limit.lower()!r}."
        )
    return edge, messages


def integration_notes(found: Minimum) -> list[str]:
    """Warn if the maximum may be a product of the way in which the effects were integrated out."""
    points, error = found.criterion.points, found.rule_error
    if points == 1 and error > 0.5:
        return [
            f"The Laplace approximation overstates the log-likelihood by about {error:.1f}, as it "
            "does when most groups have no events. The variances may be far too large. Use 'gibbs'."
        ]
    if points and largest_spread(found) > _HUGE:
        return [
            f"A standard deviation exceeds {_HUGE:g} on the scale of the link, so the groups all "
            "but separate the outcome, and the likelihood may have no maximum. Use 'gibbs'."
        ]
    if points and points > 1 and abs(error) > 0.05 * max(1.0, found.criterion.data.rows / 1e5):
        return [
            f"The quadrature is rough: with {points} points the log-likelihood may be wrong by "
            f"{abs(error):.2f}, which can move the estimates. Give more points, or use 'gibbs'."
        ]
    return []


def _failure(found: Minimum, spec: MixedSpec, most: int) -> list[str]:
    if spec.outcome.normal and found.criterion.value(found.state.x) < 1e-6 * spec.noise_scale:
        if spec.data.repeated:
            return [_SINGULAR]
        return ["The effects fit the outcome exactly, so the likelihood has no maximum."]
    if found.converged:
        return []
    advice = "Raise max_iterations." if found.steps >= most else "Simplify the model."
    return [f"The search for the maximum did not converge in {found.steps} steps. {advice}"]


def _datasets(found: Minimum, table: pd.DataFrame, covariance: np.ndarray) -> dict[str, xr.Dataset]:
    """The fit's groups. They are labelled together, since that is much of a small fit's time."""
    data, packing = found.criterion.data, found.criterion.packing
    values, errors = (packing.unflatten(table[name].to_numpy()) for name in ("estimate", "se"))
    effects: dict[str, Any] = {}
    for block, (modes, spreads) in zip(
        data.blocks, found.criterion.effects(found.state), strict=True
    ):
        effects[f"random_effect{block.suffix}"] = block.dims, modes
        effects[f"random_effect_sd{block.suffix}"] = block.dims, spreads
    variables = {name: (packing.dims[name], x) for name, x in values.items()} | effects
    variables["beta_covariance"] = ("term", "term2"), covariance
    whole = labelled(variables, {**packing.coords, "term2": data.terms})
    return {
        "estimates": (estimates := whole[list(values)]),
        "standard_errors": estimates.copy(deep=False, data=errors),
        "latent_summary": whole[list(effects)],
        "covariance": whole[["beta_covariance"]],
    }


def maximum(spec: MixedSpec, method: str, points: int | None, most: int | None) -> Fit:
    """Fit any model by "ml" or "reml"."""
    points = check_count("points", points, 1)
    most = check_count("max_iterations", most, 1)
    data, most = spec.data, most or MOST_STEPS
    try:
        found = search(data, spec.outcome, method == "reml", points, most)
    except np.linalg.LinAlgError:
        if not data.repeated:
            raise
        raise InputError(_SINGULAR) from None
    if not np.isfinite(found.state.value):
        raise InputError("The likelihood overflows. Check the offset and the size of the outcome.")
    terms = len(data.terms)
    with np.errstate(all="ignore"):
        covariance, loose, df = _uncertainty(found)
        edge, messages = _boundaries(found)
        separated = np.r_[separated_terms(spec), np.zeros(len(edge) - terms, bool)]
        errors = np.where(edge | loose | separated, np.nan, np.sqrt(np.diag(covariance)))
        table = _table(found, errors, df)
    messages += separation_notes(spec, separated[:terms], maximum=True)
    if (loose := loose & ~edge & ~separated).any():
        messages.append(
            f"The data do not determine {listing(table.index[loose], 5)}: the likelihood is flat, "
            "so their estimates are arbitrary. Look for terms that describe the same variation."
        )
    messages += integration_notes(found)
    failure = _failure(found, spec, most)
    info = {"iterations": found.steps, "parameters": len(table), "observations": data.rows}
    points = found.criterion.points if data.blocks else None
    return Fit(
        method=method,
        converged=not failure,
        warnings=failure + messages + scaling_notes(data) + single_trial_notes(data, spec.outcome),
        log_likelihood=-float(found.state.value),
        info=info | {"points": points, "optimum": found.state.x.tolist()},
        tables={"summary": table},
        datasets=_datasets(found, table, covariance[:terms, :terms]),
    )


def exact_maximum(spec: MixedSpec, method: str, *, max_iterations: int | None = None) -> Fit:
    """Fit a linear mixed model by "ml" or "reml"."""
    return maximum(spec, method, None, max_iterations)


def approximate_maximum(
    spec: MixedSpec, *, points: int | None = None, max_iterations: int | None = None
) -> Fit:
    """Fit any other family by "ml"."""
    return maximum(spec, "ml", points, max_iterations)
