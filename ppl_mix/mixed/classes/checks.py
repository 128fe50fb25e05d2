"""What a model with latent classes supplies to the checks of its fit, and to ArviZ."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ppl_mix.distributions import sensitivity
from ppl_mix.mixed import checks
from ppl_mix.mixed.classes import graph
from ppl_mix.mixed.classes.likelihood import Integrator, rules_for
from ppl_mix.mixed.classes.prediction import simulate
from ppl_mix.mixed.classes.search import Search
from ppl_mix.mixed.classes.spec import ClassSpec, Parameters
from ppl_mix.mixed.classes.stored import spec_of
from ppl_mix.mixed.kernels.classes import normalised
from ppl_mix.mixed.likelihood.linear import square_root
from ppl_mix.mixed.pointwise import constants
from ppl_mix.results import for_arviz
from ppl_mix.results.checking.findings import Checked, Finding, one_class_more
from ppl_mix.results.checking.regression import Within, check_rows
from ppl_mix.results.fit import Fit
from ppl_mix.results.for_arviz import Groups
from ppl_mix.results.replicates import thinned

_STARTS, _MOST_WORK = 12, 400_000  # rows times starts


def _given_the_data(
    rng: np.random.Generator, spec: ClassSpec, integrate: Integrator, shares: Any, at: Parameters
) -> tuple[np.ndarray, np.ndarray]:
    """Draw each row's class and linear predictor, with the effects from Laplace's approximation."""
    z = (shares.cumsum(axis=0)[:-1] < rng.random(shares.shape[1])).sum(axis=0)
    data, of_rows = spec.data, z[spec.units.unit]
    predictor = data.offset + (data.x * at.beta[of_rows]).sum(axis=1)
    if data.blocks:
        own = z[integrate.unit_of_group], np.arange(len(integrate.unit_of_group))
        mode, spread = integrate.found.mode[own][..., None], integrate.found.spread[own]
        u = square_root(at.matrix)[own[0]] @ (mode + spread @ rng.normal(size=mode.shape))
        predictor += (u[data.blocks[0].group, :, 0] * spec.z).sum(axis=1)
    return of_rows, predictor


def _one_more(spec: ClassSpec, seed: int) -> Finding:
    starts = int(np.clip(_MOST_WORK // spec.data.rows, 2, _STARTS))
    larger = ClassSpec(spec.classes.with_count(spec.count + 1), spec.units, None)
    fewer, more = (Search(x, seed).run(starts) for x in (spec, larger))
    gain = fewer.best.value - more.best.value if more.peaks else 0.0
    parameters = len(more.best.x) - len(fewer.best.x)
    advice = "Compare the numbers of classes with choose_classes."
    return one_class_more(gain, parameters, len(spec.units.labels), advice)


def check(fit: Fit, rng: np.random.Generator) -> Checked:
    """Check a fit at its estimates, and try one class more."""
    spec = spec_of(fit)
    at, outcome = spec.parameters(fit.estimates), spec.outcome
    integrate = Integrator(spec.units, outcome, spec.count, rules_for(spec)[0])
    shares, rows = integrate.given(at)[0], checks.one_row_each(spec.data, outcome)
    data = checks.taken(spec.data, outcome, rows)
    copies = spec.with_rows(data, spec.units.unit[rows])

    def fresh(count: int) -> np.ndarray:
        return np.array([simulate(rng, copies, at) for _ in range(count)])

    def within(count: int) -> Within:
        drawn = [_given_the_data(rng, spec, integrate, shares, at) for _ in range(count)]
        z, predictor = (np.array(each)[:, rows] for each in zip(*drawn, strict=True))
        return checks.about(rng, outcome, data.observed, predictor, at.value[z])

    simulation = checks.simulation_of(spec.classes.coding, data, fresh=fresh, within=within)
    fitted = data.offset + data.x @ (shares.mean(axis=1) @ at.beta)
    found = checks.in_table_order(check_rows(rng, simulation, fitted), spec.data, rows)
    differ = spec.classes.own.any() or spec.classes.variance_by_class
    if spec.classes.exchangeable and differ and len(spec.units.labels) >= 2 * spec.count + 2:
        more = _one_more(spec, int(rng.integers(2**31)))
        return replace(found, findings=[*found.findings, more])
    return found


def _each(every: Parameters) -> list[Parameters]:
    return [Parameters(*each) for each in zip(*map(np.concatenate, every), strict=True)]


def pointwise(fit: Fit, by: Any, rng: np.random.Generator) -> Groups:
    """Return the draws with their replicates, and the log-likelihoods of the rows or the units."""
    spec = spec_of(fit)
    data, units, outcome, unit = spec.data, spec.units, spec.outcome, spec.classes.unit
    for_arviz.check_by(by, [str(units.labels.name)] if unit else [])
    draws, logs, new = thinned(fit.datasets["posterior"], data.rows), [], []
    integrate = Integrator(units, outcome, spec.count, rules_for(spec)[0])
    apart = replace(units, data=replace(data, blocks=[]), unit=np.arange(data.rows))
    by_row, constant = Integrator(apart, outcome, spec.count, 1), constants(outcome, data.observed)
    for at in _each(spec.parameters(draws)):
        shapes = outcome.shape(at.value)
        own = integrate(at.beta, spec.z @ square_root(at.matrix), shapes)
        total, shares = normalised(own + log_softmax(at.alpha @ units.w.T, axis=0))
        if by or not unit:
            logs.append(total + np.bincount(units.unit, constant))
            new.append(simulate(rng, spec, at))
            continue
        z, predictor = _given_the_data(rng, spec, integrate, shares, at)
        each = by_row.at(np.tile(predictor, (spec.count, 1)), by_row.found.by_g.copy(), shapes)
        logs.append((each[z, apart.unit] + constant)[data.in_table_order])
        new.append(outcome.draw(rng, outcome.link.inverse(predictor), data.observed, at.value[z]))
    labels = {"unit": units.labels} if by else {"row": data.row_labels}
    replicates = np.array(new)[:, data.in_table_order]
    predicted = for_arviz.by_draw("y", replicates, draws, row=data.row_labels)
    observed = predicted.isel(chain=0, draw=0, drop=True)
    return {
        "posterior": draws,
        "log_likelihood": for_arviz.by_draw("y", logs, draws, **labels),
        "posterior_predictive": predicted,
        "observed_data": observed.copy(data={"y": data.observed.y[data.in_table_order]}),
    }


def _log_priors(spec: ClassSpec, at: Parameters) -> dict[str, np.ndarray]:
    shape, inverse = at.value.shape[:2], np.linalg.inv(spec.z_map)
    standard = zip(*(spec.standard(x.beta, x.alpha) for x in _each(at)), strict=True)
    b, a = (np.reshape(each, shape + each[0].shape) for each in standard)
    logs = {"coefficients": sensitivity.of_values(spec.coefficients, b)}
    if spec.count > 1:
        logs["alpha"] = sensitivity.of_values(spec.membership, a)
    for k in range(spec.variances):
        matrices = inverse @ at.matrix[:, :, k] @ inverse.T
        for prior, span in zip(spec.covariances(k), graph.spans(spec), strict=True):
            logs[f"Sigma{prior.suffix}"] = sensitivity.of_covariance(
                prior, matrices[..., span, span]
            )
    if spec.noise and (name := spec.outcome.parameter):
        logs[name] = sensitivity.of_noise(spec.noise, at.value[..., : spec.variances])
    return logs


def priors(model: Any, groups: Groups, rng: np.random.Generator) -> Groups:
    """Return draws of the prior, replicates from them, and the posterior draws' log priors."""
    spec, draws = model.spec, groups["posterior"]
    names = [x.name for x in model.graph.free_RVs if x.name not in graph.LATENT]
    at = graph.parameters_of(spec, for_arviz.draw_priors(model.graph, names, rng, spec.data.rows))
    with np.errstate(all="ignore"):
        new = np.array([simulate(rng, spec, each) for each in _each(at)])
    replicates = {"y": new[None, :, spec.data.in_table_order]}
    return for_arviz.log_prior_group(_log_priors(spec, spec.parameters(draws)), draws) | {
        "prior": for_arviz.labelled_like(spec.packing.unflatten(spec.publish(at)), draws),
        "prior_predictive": for_arviz.labelled_like(replicates, groups["posterior_predictive"]),
    }
