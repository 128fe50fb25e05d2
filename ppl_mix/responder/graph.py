"""The PyMC graphs of a responder model: with its indicators, and with them summed out."""

from typing import Any

import numpy as np

from ppl_mix.distributions import ising
from ppl_mix.distributions.covariance import normal_effects
from ppl_mix.lazy import Graph, pm, pt
from ppl_mix.responder.spec import ResponderSpec
from ppl_mix.responder.start import starting_values

_PAIR = ("subject", "subset")
_WIDEST = 32
LATENT = ("u", "z", "size", "w")  # the variables that have values for each subject


def _tau(spec: ResponderSpec) -> Any:
    from ppl_mix.distributions.transforms import AboveWhereFinite

    prior, dims = spec.priors["tau"], spec.dims["tau"]
    normal = prior.as_normal()
    if normal is not None and np.isfinite(normal[2]).any():
        return prior.register(dims, default_transform=AboveWhereFinite(normal[2]))
    if spec.options.additive:
        return prior.register(dims)
    if not prior.bounded:
        main = np.arange(prior.shape[1]) == spec.main_term
        return prior.register_within(
            dims,
            AboveWhereFinite(np.where(main, 0.0, -np.inf)),
            np.ones(prior.shape) * main,
            lambda tau: pt.where(main, pt.abs(tau), tau),
        )
    tau = prior.register(dims)
    pm.Potential("tau_positive", pt.where(tau[:, spec.main_term] > 0, 0.0, -np.inf))
    return tau


def _linear(coefficients: Any, design: np.ndarray, subset: np.ndarray) -> Any:
    """Each row's design times its subset's coefficients."""
    if (subsets := subset.max() + 1) * design.shape[1] > _WIDEST:
        return (coefficients[subset] * design).sum(axis=1)
    # While it is narrow, a matrix with a block for each subset is quicker than indexing.
    wide = np.eye(subsets)[subset][:, :, None] * design[:, None, :]
    return np.asfortranarray(wide.reshape(len(design), -1)) @ coefficients.ravel()


def _continuous(
    spec: ResponderSpec, centred: bool, centred_sizes: bool
) -> tuple[dict[str, Any], Any, Any]:
    """Add all but z and the counts. Returns the parameters, and each row's two log odds."""
    coded = spec.coded
    subject, subset = coded.subject, coded.subset
    known = {
        name: _tau(spec) if name == "tau" else prior.register(spec.dims[name])
        for name, prior in spec.priors.items()
    }
    level, dims = spec.mean_baseline(known["beta"]), ("subject", spec.dims["Sigma"][0])
    nu = spec.covariance.build("u", level, dims, centred) - level
    # One flat index is much quicker to differentiate than two.
    pair = np.ravel_multi_index((subject, subset), coded.shape)
    baseline = _linear(known["beta"], coded.baseline, subset)
    baseline += nu.ravel()[subject if spec.shared else pair]
    if spec.well_law:
        w = spec.well_law.register("w", ("subject", "well"))
        baseline += w.ravel()[subject * coded.wells + coded.well]
    response = _linear(known["tau"], coded.response, subset)
    if not spec.options.additive:
        return known, baseline, baseline + response
    mean = spec.mean_size(known["tau"])
    size = normal_effects("size", mean, known["spread"], _PAIR, centred_sizes)
    response += (size - mean).ravel()[pair]
    responding = pt.logaddexp(baseline, response + pt.softplus(baseline))
    return known, baseline, pt.where(coded.stimulated, responding, baseline)


def _indicators(spec: ResponderSpec, known: dict[str, Any]) -> Any:
    """Add z and its prior; return it with a column for each subset."""
    from ppl_mix.distributions.ising_variable import Ising

    subsets = len(spec.coded.subsets)
    if spec.options.by_subject:
        return pt.repeat(pm.Bernoulli("z", known["pi"], dims="subject")[:, None], subsets, axis=1)
    if not spec.normalised:
        start = starting_values(spec)
        known = {
            name: pm.Data(name, start[name], dims=spec.dims[name]) for name in ("eta", "gamma")
        }
    prior = known["eta"], known.get("gamma"), known.get("pi")
    return Ising("z", *prior, subsets=subsets, dims=_PAIR)


def build_graph(spec: ResponderSpec) -> Graph:
    """Build the model's graph, with the random effects in the centred form."""
    from ppl_mix.distributions.guard import guarded  # imports PyMC

    coded = spec.coded
    with pm.Model(coords=spec.coords, model=None) as graph:
        known, idle, responding = _continuous(spec, True, True)
        z = _indicators(spec, known)[coded.subject, coded.subset]
        log_odds = guarded(pt.where(z, responding, idle), LATENT)
        if spec.options.overdispersion:
            shape = known["sigma"][coded.subset] ** -2.0
            other = shape * pt.exp(-log_odds)
            pm.BetaBinomial("count", n=coded.total, alpha=shape, beta=other, observed=coded.count)
        else:
            pm.Binomial("count", n=coded.total, logit_p=log_odds, observed=coded.count)
    return graph


def build_summed_graph(spec: ResponderSpec, centred: bool, centred_sizes: bool) -> Graph:
    """The graph for NUTS, with z summed out and without the binomial coefficients."""
    coded, subsets = spec.coded, len(spec.coded.subsets)
    with pm.Model(coords=spec.coords, model=None) as graph:
        known, idle, responding = _continuous(spec, centred, centred_sizes)

        def wells(log_odds: Any, rows: Any) -> Any:
            count, total = coded.count[rows].astype(float), coded.total[rows].astype(float)
            if not spec.options.overdispersion:
                return count * log_odds - total * pt.softplus(log_odds)
            a = known["sigma"][coded.subset[rows]] ** -2.0
            b = a * pt.exp(-log_odds)
            odds_part = pt.gammaln(b + total - count) - pt.gammaln(a + b + total)
            return odds_part + pt.gammaln(a + b) - pt.gammaln(b)

        without = wells(idle, slice(None))
        if spec.options.overdispersion:
            shape = known["sigma"] ** -2.0
            rising = pt.gammaln(shape[coded.subset] + coded.count) - pt.gammaln(shape)[coded.subset]
            pm.Potential("noise", rising.sum())
        rows = np.flatnonzero(
            coded.stimulated if spec.options.additive else coded.response.any(axis=1)
        )
        change = wells(responding[rows], rows) - without[rows]
        pair = np.ravel_multi_index((coded.subject[rows], coded.subset[rows]), coded.shape)
        gain = pt.zeros(np.prod(coded.shape))[pair].inc(change).reshape(coded.shape)
        prior = known.get("eta"), known.get("gamma"), known.get("pi")
        pm.Potential("count", without.sum() + ising.log_mean_gain(gain, *prior, subsets).sum())
    return graph
