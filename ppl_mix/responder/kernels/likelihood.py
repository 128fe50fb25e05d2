"""The likelihood of one subset's wells, and the cache that holds it for the current state.

    baseline = X beta + w + nu,    response = T tau
    logit shift:  log odds = baseline + z response
    additive:     odds = exp(baseline) + z stimulated exp(response + size) (1 + exp(baseline))

A move calls `evaluate`, which fills ``work.proposed_terms`` for the values that it proposes, and
then `keep` or `keep_where`, which copy them to ``work.terms``. Nothing here changes the state.
"""

from ppl_mix.numerics.arrays import Floats, add_scaled, copy, copy_where, fill, total
from ppl_mix.numerics.binomial import beta_binomial_terms, binomial_terms
from ppl_mix.numerics.covariance import refresh_precision
from ppl_mix.numerics.elementary import clip, exp, log
from ppl_mix.numerics.jit import inline, kernel, selector
from ppl_mix.responder.kernels.chain import (
    BY_BASELINE,
    BY_RESPONSE,
    INFORMATION,
    NOISE,
    SCORE,
    VALUE,
    Chain,
)


@inline
def effect_of(chain: Chain, subset: int) -> int:
    """The random effect that a subset uses."""
    return 0 if chain.data.shared else subset


@inline
def subsets_of(chain: Chain, effect: int) -> range:
    """The subsets that use a random effect."""
    return range(len(chain.state.z)) if chain.data.shared else range(effect, effect + 1)


@inline
def noise_shape(chain: Chain, subset: int) -> float:
    """The first shape of the beta law of a well's proportion."""
    noise = chain.state.scales[NOISE, subset]
    return 1.0 / (noise * noise)


@kernel
def predict(chain: Chain, subset: int, coefficients: Floats, out: Floats) -> None:
    """X beta + w, and T tau."""
    design = chain.data.design[subset]
    for well in range(design.shape[1]):
        fill(out[0, well], 0.0)
        fill(out[1, well], 0.0)
        for column in range(len(design)):
            part = 0 if column < chain.data.baseline_columns else 1
            add_scaled(out[part, well], coefficients[column], design[column, well])
    for well in range(len(chain.state.w)):
        add_scaled(out[0, well], 1.0, chain.state.w[well])


@kernel
def evaluate(
    chain: Chain, subset: int, predictors: Floats, nu: Floats, size: Floats, z: Floats
) -> None:
    """Fill the subset's proposed terms for these values of the unknowns."""
    data, out = chain.data, chain.work.proposed_terms[subset]
    for well in range(out.shape[1]):
        baseline, response, value = predictors[0, well], predictors[1, well], out[VALUE, well]
        if data.additive and well < data.first_stimulated:
            fill(out[BY_BASELINE, well], 1.0)
            for i in range(z.size):
                value[i] = baseline[i] + nu[i]
        elif data.additive:
            stimulated = data.stimulated[subset, well]
            by_baseline, by_response = out[BY_BASELINE, well], out[BY_RESPONSE, well]
            for i in range(z.size):
                by_response[i] = z[i] * stimulated[i] * exp(clip(response[i] + size[i], -99, 99))
            for i in range(z.size):
                background, added = exp(clip(baseline[i] + nu[i], -99, 99)), by_response[i]
                odds = background + added * (1.0 + background)
                value[i] = log(odds)
                by_baseline[i] = background * (1.0 + added) * (1.0 / odds)
                by_response[i] = added * (1.0 + background) * (1.0 / odds)
        else:
            for i in range(z.size):
                value[i] = baseline[i] + nu[i] + z[i] * response[i]
        count, cells = data.counts[subset, well], data.totals[subset, well]
        score, information = out[SCORE, well], out[INFORMATION, well]
        if data.overdispersed:
            beta_binomial_terms(count, cells, noise_shape(chain, subset), value, score, information)
        else:
            binomial_terms(count, cells, value, score, information)


@kernel
def evaluate_at(chain: Chain, subset: int, nu: Floats) -> None:
    """`evaluate` with nothing changed but the random effect."""
    state = chain.state
    evaluate(chain, subset, chain.work.predictors[subset], nu, state.size[subset], state.z[subset])


@selector
def slope(chain: Chain, terms: Floats, subset: int, well: int, response: bool) -> Floats:
    """The slope of a well's log odds in its baseline or its response predictor."""
    if chain.data.additive:
        return terms[BY_RESPONSE if response else BY_BASELINE, well]
    return chain.state.z[subset] if response else chain.work.ones


@kernel
def add_change(chain: Chain, subset: int, out: Floats) -> None:
    """Add each subject's proposed log-likelihood, less the current one, to `out`."""
    new, old = chain.work.proposed_terms[subset, VALUE], chain.work.terms[subset, VALUE]
    for well in range(len(new)):
        a, b = new[well], old[well]
        for i in range(out.size):
            out[i] += a[i] - b[i]


@kernel
def total_change(chain: Chain, subset: int) -> float:
    """The proposed log-likelihood less the current one."""
    new, old = chain.work.proposed_terms[subset, VALUE], chain.work.terms[subset, VALUE]
    change = 0.0
    for well in range(len(new)):
        change += total(new[well]) - total(old[well])
    return change


@kernel
def keep(chain: Chain, subset: int) -> None:
    """Make the proposed terms the current ones."""
    new, old = chain.work.proposed_terms[subset], chain.work.terms[subset]
    for term in range(len(new)):
        for well in range(new.shape[1]):
            copy(old[term, well], new[term, well])


@kernel
def keep_where(chain: Chain, subset: int, chosen: Floats) -> None:
    """`keep`, for the chosen subjects."""
    new, old = chain.work.proposed_terms[subset], chain.work.terms[subset]
    for term in range(len(new)):
        for well in range(new.shape[1]):
            copy_where(old[term, well], new[term, well], chosen)


@kernel
def refresh_weights(chain: Chain, subset: int) -> None:
    """Guess each well's information from its count. Moves that drag nu steer by these."""
    data = chain.data
    extra = 1.0 / noise_shape(chain, subset) if data.overdispersed else 0.0
    for well in range(data.counts.shape[1]):
        count, cells = data.counts[subset, well], data.totals[subset, well]
        weight = chain.work.weight[subset, well]
        # Half a cell stands in for a count of zero, or less where such counts are the rule.
        mean = total(count) / count.size + 1e-3
        least = mean / (1.0 + 2.0 * mean)
        for i in range(weight.size):
            binomial = (count[i] + least) * (cells[i] - count[i] + 0.5) * cells[i]
            binomial /= (cells[i] + 1.0) * (cells[i] + 1.0)
            weight[i] = binomial / (1.0 + extra * binomial)


@kernel
def refresh(chain: Chain) -> None:
    """Rebuild every cache after the state was set from outside."""
    state = chain.state
    refresh_precision(chain.priors.covariance, state.covariance)
    for subset in range(len(state.z)):
        predict(chain, subset, state.coefficients[subset], chain.work.predictors[subset])
        evaluate_at(chain, subset, state.nu[effect_of(chain, subset)])
        keep(chain, subset)
        refresh_weights(chain, subset)
        for well in range(chain.data.counts.shape[1] if chain.data.overdispersed else 0):
            count, cells = chain.data.counts[subset, well], chain.data.totals[subset, well]
            observed = chain.work.observed[subset, well]
            for i in range(count.size):
                observed[i] = log((count[i] + 0.5) / (cells[i] - count[i] + 0.5))


@kernel
def prior_pull(chain: Chain, effect: int, nu: Floats, out: Floats) -> None:
    """One row of Sigma^-1 nu: the negative gradient of the effects' log prior."""
    precision = chain.state.covariance.precision[effect]
    fill(out, 0.0)
    for other in (
        range(len(nu)) if chain.priors.covariance.correlated else range(effect, effect + 1)
    ):
        add_scaled(out, precision[other], nu[other])
