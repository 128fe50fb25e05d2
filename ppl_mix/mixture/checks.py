"""What a finite mixture supplies to the checks of its fit, and to ArviZ."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from ppl_mix.distributions import sensitivity
from ppl_mix.errors import InputError
from ppl_mix.mixture.em import best_start, is_collapsed, memberships
from ppl_mix.mixture.result import MixtureFit, simulate
from ppl_mix.mixture.spec import declare_mixture
from ppl_mix.results import for_arviz
from ppl_mix.results.checking.findings import Checked, Finding, one_class_more
from ppl_mix.results.checking.regression import Simulation, check_rows
from ppl_mix.results.for_arviz import Groups

_ADVICE = "Try more components, sigma='separate', or a transformation of y."


def _one_more(fit: MixtureFit, y: np.ndarray, rng: np.random.Generator) -> Finding:
    count, heights = fit.estimates.sizes["component"], []
    sigma = fit.info.get("known_sigma") or ("separate" if fit.estimates["sigma"].ndim else "common")
    for spec in (declare_mixture(y, count + more, sigma, None) for more in (0, 1)):
        values = best_start(spec, rng)
        heights.append(-np.inf if is_collapsed(spec, values) else memberships(spec, values)[1])
    gain = heights[1] - heights[0] if np.isfinite(heights).all() else 0.0
    advice = "Compare the bic of fits with more components."
    return one_class_more(gain, 2 + (sigma == "separate"), len(y), advice)


def check(fit: MixtureFit, rng: np.random.Generator) -> Checked:
    """Check a fit at its estimates, and try one normal component more."""
    observed = fit.datasets["observed_data"]["y"].to_series().rename_axis(None)
    y = observed.to_numpy()

    def fresh(count: int) -> np.ndarray:
        return simulate(rng, fit, fit.estimates.expand_dims(chain=1, draw=count))[0]

    advice = dict.fromkeys(["dispersion", "tails", "uniformity"], _ADVICE)
    simulation = Simulation(observed, fresh, parameters=len(fit.tables["summary"]), advice=advice)
    found = check_rows(rng, simulation, None)
    if "mu" in fit.estimates and len(np.unique(y)) > 5 * (fit.estimates.sizes["component"] + 1):
        return replace(found, findings=[*found.findings, _one_more(fit, y, rng)])
    return found


def pointwise(fit: MixtureFit, by: Any, rng: np.random.Generator) -> Groups:
    """Return the draws with their replicates, and each observation's log-likelihood."""
    for_arviz.check_by(by, [])
    groups = for_arviz.groups_of(fit.posterior_predictive(seed=int(rng.integers(2**31))))
    draws, observed = groups["posterior"], groups["observed_data"]["y"]
    if "mu" in draws:
        sigma = (
            draws.get("sigma", fit.info.get("known_sigma", np.nan)) + 0.0 * draws["mu"]
        ).to_numpy()
        logs = stats.norm.logpdf(observed.values, draws["mu"].values[..., None], sigma[..., None])
    elif "known" in fit.datasets:
        logs = fit.datasets["known"]["log_density"].to_numpy()
    else:
        raise InputError("This fit was saved without its components' densities. Fit it again.")
    logs = logsumexp(logs + np.log(draws["weights"].to_numpy())[..., None], axis=-2)
    labels = observed["observation"].to_numpy()
    return groups | {"log_likelihood": for_arviz.by_draw("y", logs, draws, observation=labels)}


def priors(model: Any, groups: Groups, rng: np.random.Generator) -> Groups:
    """Return draws of the prior, replicates from them, and the posterior draws' log priors."""
    spec, draws = model.spec, groups["posterior"]
    logs = {name: sensitivity.of_values(x, draws[name].values) for name, x in spec.priors.items()}
    if spec.noise:
        logs["sigma"] = sensitivity.of_noise(spec.noise, draws["sigma"].to_numpy())
    return for_arviz.graph_priors(model.graph, groups, rng) | for_arviz.log_prior_group(logs, draws)
