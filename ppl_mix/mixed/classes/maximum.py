"""Turn the highest maximum of a likelihood with latent classes into a `Fit`."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ppl_mix.data.packing import labelled
from ppl_mix.errors import check_count, listing
from ppl_mix.mixed.classes.search import SAME_HEIGHT, Maximum, Search
from ppl_mix.mixed.classes.spec import ClassSpec, Parameters
from ppl_mix.results.fit import Fit
from ppl_mix.results.wald import wald_intervals

_NUDGE, _ROUGH = 1e-5, 0.05


def _covariance(found: Maximum) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters' covariance matrix, and mark those that the data leave open."""
    criterion, x = found.criterion, found.state.x
    steps = _NUDGE * np.eye(len(x))
    near = [criterion.parameters(each) for each in (*(x + steps), *(x - steps))]
    stacked = Parameters(*map(np.array, zip(*near, strict=True)))
    up, down = np.split(criterion.spec.publish(stacked), 2)
    jacobian = np.nan_to_num((up - down).T, posinf=0.0, neginf=0.0) / (2.0 * _NUDGE)
    covariance = jacobian @ found.curvature.inverse() @ jacobian.T
    along_flat = ((jacobian @ found.curvature.flat) ** 2).sum(axis=1)
    return covariance, along_flat > 1e-2 * np.diag(covariance)


def search_notes(search: Search) -> list[str]:
    """Warn if the maximum may not be the highest, or if higher ones were passed over."""
    notes = []
    if search.peaks and search.starts > 2 and search.agreeing == 1:
        notes.append(
            f"Only one of {search.starts} starts reached this maximum, so there may be a higher "
            "one. Raise starts."
        )
    if search.peaks and any(x.value < search.best.value - SAME_HEIGHT for x in search.collapsed):
        notes.append(
            "The likelihood is higher where one class's variance collapses onto a few rows. Such "
            "a maximum means nothing, and was passed over. It is a sign of too many classes."
        )
    return notes


def _failure(search: Search, found: Maximum) -> list[str]:
    spec, at = search.spec, found.criterion.parameters(found.state.x)
    if spec.outcome.normal and at.value.max() < 1e-6 * spec.base.noise_scale:
        return ["The classes fit the outcome exactly, so the likelihood has no maximum."]
    if not search.peaks or search.is_collapsed(found.state):
        return [
            "One class's variance collapses onto a few rows or onto tied values, where the "
            "likelihood has no bound. Use fewer classes, or leave variance_by_class off."
        ]
    if not found.converged:
        return ["The search for the maximum did not come to rest. Use fewer classes or terms."]
    return []


def maximum(
    spec: ClassSpec, *, starts: int | None = None, points: int | None = None, seed: int = 0
) -> Fit:
    """Fit by "ml"."""
    search = Search(spec, seed, check_count("points", points, 1))
    found = search.run(check_count("starts", starts, 1)).finish()
    packing, failure, notes = spec.packing, _failure(search, found), search_notes(search)
    with np.errstate(all="ignore"):
        estimate = spec.publish(found.criterion.parameters(found.state.x))
        covariance, loose = _covariance(found)
        errors = np.where(loose, np.nan, np.sqrt(np.diag(covariance)))
        positive, proportion = spec.proper_scales()
        lower, upper = wald_intervals(estimate, errors, positive, proportion)
    table = pd.DataFrame(
        {"estimate": estimate, "se": errors, "lower": lower, "upper": upper, "mcse": 0.0},
        pd.Index(packing.labels, name="parameter"),
    )
    tested = table.index.str.match(r"(beta|tau|alpha)\[")
    table["df"] = np.where(tested, np.inf, np.nan)
    table["p_value"] = (2.0 * ndtr(-(table["estimate"] / table["se"]).abs())).where(tested)
    if loose.any():
        notes.append(
            f"The data do not determine {listing(table.index[loose], 5)}, so those estimates are "
            "arbitrary. That happens with too many classes, where a class has no events, and where "
            "a covariate separates the classes."
        )
    if found.rule_error > _ROUGH * max(1.0, spec.data.rows / 1e5):
        notes.append(
            f"The quadrature is rough: the log-likelihood may be wrong by {found.rule_error:.2f}. "
            "Give more points, or use 'gibbs'."
        )
    points = found.criterion.integrate.points
    info = {"iterations": search.steps, "points": points if points > 1 else None}
    info |= {"starts": search.starts, "starts_at_maximum": search.agreeing}
    return Fit(
        method="ml",
        converged=not failure,
        warnings=failure + notes,
        log_likelihood=-float(found.state.value),
        info=info | {"parameters": len(found.state.x)},
        tables={"summary": table},
        datasets={
            "estimates": packing.dataset(estimate),
            "standard_errors": packing.dataset(errors),
            "covariance": labelled({"covariance": (("parameter", "parameter2"), covariance)}, {}),
        },
    )
