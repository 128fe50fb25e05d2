"""The PyMC graph of a responder model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from ppl_mix.graphs import ising
from ppl_mix.graphs.priors import AboveWhereFinite
from ppl_mix.graphs.responder_spec import ResponderSpec
from ppl_mix.graphs.responder_start import starting_values


def _tau(spec: ResponderSpec, start: np.ndarray) -> Any:
    prior, dims = spec.priors["tau"], spec.dims["tau"]
    normal = prior.as_normal()
    if normal is not None and np.isfinite(normal[2]).any():
        return prior.register(dims, start, default_transform=AboveWhereFinite(normal[2]))
    if spec.options.additive:
        return prior.register(dims, start)
    main = np.arange(start.shape[1]) == spec.main_term
    if not prior.bounded:
        above = AboveWhereFinite(np.where(main, 0.0, -np.inf))
        return prior.register(dims, start, default_transform=above)
    tau = prior.register(dims, start)
    pm.Potential("tau_positive", pt.where(tau[:, spec.main_term] > 0, 0.0, -np.inf))
    return tau


def _indicators(spec: ResponderSpec, known: dict[str, Any], start: dict[str, Any]) -> Any:
    """Add z and its prior; return it with a column for each subset."""
    subsets = len(spec.trial.subsets)
    if spec.options.by_subject:
        z = pm.Bernoulli("z", known["pi"], dims="subject", initval=start["z"])
        return pt.repeat(z[:, None], subsets, axis=1)
    z = pm.Bernoulli("z", 0.5, dims=("subject", "subset"), initval=start["z"])
    if spec.normalised:
        prior = ising.log_prior(z, known["eta"], known.get("gamma"), known.get("pi"), subsets)
    else:
        eta, gamma = (pm.Data(name, start[name], dims=spec.dims[name]) for name in ("eta", "gamma"))
        prior = ising.energy(z, eta, gamma, subsets)
    # The fair coins only give z a place in the graph: the potential takes their density back out.
    pm.Potential("ising", prior + subsets * np.log(2.0), dims="subject")
    return z


def build_graph(spec: ResponderSpec) -> pm.Model:
    """The graph, in the centred form and starting from the data."""
    trial, start = spec.trial, starting_values(spec)
    subject, subset = trial.subject, trial.subset
    effect = spec.dims["Sigma"][0]
    with pm.Model(coords=spec.coords, model=None) as graph:
        known = {
            name: _tau(spec, start[name])
            if name == "tau"
            else prior.register(spec.dims[name], start[name])
            for name, prior in spec.priors.items()
        }
        level = spec.mean_baseline(known["beta"])
        nu = spec.covariance.build("u", level, ("subject", effect), start) - level
        z = _indicators(spec, known, start)[subject, subset]

        baseline = (known["beta"][subset] * trial.baseline).sum(axis=1)
        baseline += nu[subject, subset * (not spec.shared)]
        response = (known["tau"][subset] * trial.response).sum(axis=1)
        if spec.options.additive:
            mean = spec.mean_size(known["tau"])
            dims = ("subject", "subset")
            size = pm.Normal("size", mean, known["spread"], dims=dims, initval=start["size"])
            response += (size - mean)[subject, subset]
            responding = pt.logaddexp(baseline, response + pt.softplus(baseline))
            log_odds = pt.where(z * trial.stimulated, responding, baseline)
        else:
            log_odds = baseline + z * response

        if spec.options.overdispersion:
            shape = known["sigma"][subset] ** -2.0
            other = shape * pt.exp(-log_odds)
            pm.BetaBinomial("count", n=trial.total, alpha=shape, beta=other, observed=trial.count)
        else:
            pm.Binomial("count", n=trial.total, logit_p=log_odds, observed=trial.count)
    return graph
