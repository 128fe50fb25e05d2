"""What a fit with latent classes keeps, so that it can be used without the model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from ppl_mix.data.packing import labelled
from ppl_mix.errors import listing
from ppl_mix.mixed.classes.coding import Classes, Units, code_units
from ppl_mix.mixed.classes.likelihood import Integrator, rules_for
from ppl_mix.mixed.classes.spec import ClassSpec, Parameters
from ppl_mix.mixed.stored import coding_of
from ppl_mix.results.fit import Fit

_DRAWS = 400  # of the parameters, over which the memberships are averaged
_EMPTY = 0.5  # units


def spec_of(fit: Fit) -> ClassSpec:
    """Rebuild the model from a fit's rows."""
    classes = Classes.restore(fit.info["classes"], coding_of(fit))
    return ClassSpec(classes, code_units(classes, fit.tables["rows"]), None)


def parameter_sets(fit: Fit, spec: ClassSpec) -> list[Parameters]:
    """Return the estimates, or evenly spaced draws of the parameters."""
    if "posterior" not in fit.datasets:
        return [spec.parameters(fit.estimates)]
    draws = Parameters(*map(np.concatenate, spec.parameters(fit.datasets["posterior"])))
    chosen = np.unique(np.linspace(0, len(draws.beta) - 1, _DRAWS).astype(int))
    return [Parameters(*(each[k] for each in draws)) for k in chosen]


def classify(fit: Fit, spec: ClassSpec, units: Units) -> tuple[np.ndarray, ...]:
    """Return the memberships [class, unit], and the effects' means and variances in each class."""
    points = fit.info.get("points") or rules_for(spec)[:2][-1]
    integrate, sets = Integrator(units, spec.outcome, spec.count, points), parameter_sets(fit, spec)
    sums: list[Any] = [0.0] * 3
    for at in sets:
        shares, modes, variances = integrate.given(at)
        weights = shares[:, integrate.unit_of_group, None] + 1e-300
        parts = shares, weights * modes, weights * (variances + modes**2)
        sums = [total + part / len(sets) for total, part in zip(sums, parts, strict=True)]
    weights = sums[0][:, integrate.unit_of_group, None] + 1e-300
    return sums[0], sums[1] / weights, sums[2] / weights - (sums[1] / weights) ** 2


def entropy(memberships: pd.DataFrame) -> float:
    """Return 1 less the mean entropy of the memberships over its largest possible value."""
    if (count := memberships.shape[1]) == 1:
        return np.nan
    return float(1.0 - entr(memberships.to_numpy()).sum(axis=1).mean() / np.log(count))


def _doubts(spec: ClassSpec, shares: np.ndarray) -> list[str]:
    sizes, notes = shares.sum(axis=1), []
    if (empty := np.flatnonzero(sizes < _EMPTY)).size:
        notes.append(f"The class {listing(empty)} is empty. Use fewer classes.")
    if (lone := np.flatnonzero((sizes >= _EMPTY) & (sizes < 2.0))).size and spec.count > 1:
        notes.append(
            f"The class {listing(lone)} has fewer than two units, which may only be outliers. Use "
            "fewer classes."
        )
    if (unused := np.setdiff1d(np.flatnonzero(sizes >= 2.0), shares.argmax(axis=0))).size:
        notes.append(
            f"No unit is most probably in the class {listing(unused)}, which the data can hardly "
            "tell from another. Use fewer classes."
        )
    return notes


def finish(fit: Fit, model: Any) -> None:
    """Add the model's coding and its rows, the memberships and the groups' effects."""
    spec, fit.tables["rows"] = model.spec, model._rows  # noqa: SLF001
    fit.info |= {"coding": spec.classes.coding.describe(), "classes": spec.classes.describe()}
    fit.info["observations"] = len(spec.units.labels)
    if fit.log_likelihood is not None:
        fit.info["model"] = equations(spec)
    with np.errstate(all="ignore"):
        shares, means, variances = classify(fit, spec, spec.units)
    found: dict[str, Any] = {"membership": (("unit", "class"), shares.T)}
    coords = dict(spec.packing.coords)
    if blocks := spec.data.blocks:
        dims, coords["group"] = ("class", "group", "effect"), blocks[0].groups
        found |= {"random_effect": (dims, means)}
        found |= {"random_effect_sd": (dims, np.sqrt(variances.clip(0.0)))}
    fit.datasets["latent_summary"] = labelled(found, coords)
    fit.warnings += _doubts(spec, shares)


def equations(spec: ClassSpec) -> str:
    """State the model in equations, without its priors."""
    classes, data, terms = spec.classes, spec.data, np.array(spec.data.terms)
    parts = {"X beta": spec.shared.any(), "T tau[class]": classes.own.any()}
    parts |= {"Z u[group]": bool(data.blocks), "offset": data.offset.any()}
    law = spec.outcome.link.equation.format(" + ".join(x for x in parts if parts[x]))
    lines = [
        f"MixedModel with {spec.count} latent classes: {classes.formula}",
        f"  {data.rows} rows in {len(spec.units.labels)} units",
        "Equations",
        "  class[unit] ~ Categorical(softmax(W alpha))",
        f"  y ~ {law}",
    ]
    if data.blocks:
        lines.append("  u[group] ~ Normal(0, Sigma)")
    if classes.variance_by_class:
        lines.append("  Each class has its own variances.")
    columns = {"W": classes.membership.names, "X": terms[spec.shared]}
    for k, own in enumerate(classes.own[:1] if classes.exchangeable else classes.own):
        columns["T" if classes.exchangeable else f"T in class {k}"] = terms[own]
    columns["Z"] = spec.packing.coords["effect"]
    return "\n".join([*lines, *(f"  {k}: {', '.join(x)}" for k, x in columns.items() if len(x))])


def stated_priors(spec: ClassSpec) -> str:
    """State the priors."""
    priors: list[Any] = [spec.coefficients, spec.membership]
    priors += [each.covariance for each in spec.base.effects]
    lines = ["Priors", *(f"  {x.name} ~ {x}" for x in priors)]
    if spec.noise:
        lines.append(f"  {spec.noise}")
    lines.append(f"  standard: for orthogonal columns of root mean square {spec.base.scale:.3g}")
    return "\n".join(lines)
