"""Each subject's complete-data statistics at given draws, for the M-step and Louis's identity.

The first statistics are the scores of a binomial regression. Its terms are the coefficients, then
multipliers of the random effects and of the response sizes (parameter expansion), then the noise
between wells. All other statistics are products of two rows of `_fill_factors`.

    score_a = sum over wells of (d log L / d log odds) (d log odds / d term_a)

It reads the population parameters and the draws, adds to the tally, and overwrites the chain's nu,
sizes, z and w.
"""

from typing import NamedTuple

from ppl_mix.numerics.arrays import (
    Floats,
    Integers,
    add_product,
    add_scaled,
    copy,
    dot,
    fill,
    weighted_dot,
)
from ppl_mix.numerics.binomial import add_beta_binomial_constant
from ppl_mix.numerics.jit import entry, kernel, selector
from ppl_mix.numerics.reference import by_reference
from ppl_mix.responder.kernels.chain import (
    BY_BASELINE,
    BY_RESPONSE,
    INFORMATION,
    NOISE,
    SCORE,
    VALUE,
    Chain,
)
from ppl_mix.responder.kernels.e_step import Draws
from ppl_mix.responder.kernels.ising_parameters import count_responses
from ppl_mix.responder.kernels.likelihood import (
    effect_of,
    evaluate_at,
    noise_shape,
    predict,
    refresh,
    slope,
)

# The first rows of the factors. Then come z, nu, z times size, and `data.between`.
ONE, ANY, PAIRS, FIRST_Z = range(4)
_NUDGE = 1e-3


class Tally(NamedTuple):
    """Which statistics to compute, and their sums."""

    places: Integers  # [subset, term]: the statistic that holds the term's score
    products: Integers  # [statistic, 2]
    factors: Floats  # [factor, subject]
    directions: Floats  # [term, subject]
    current: Floats  # [statistic, subject]
    mean: Floats  # [statistic, subject]
    curvature: Floats  # [subset, term, term], positive semidefinite; lower triangles
    excess: Floats  # the same less the true curvature


@kernel
def _fill_factors(chain: Chain, factors: Floats) -> None:
    state, subsets, effects = chain.state, len(chain.state.z), len(chain.state.nu)
    responds, pairs = factors[ANY], factors[PAIRS]
    count_responses(state.z, pairs)
    for i in range(pairs.size):
        responds[i] = 1.0 if pairs[i] > 0.0 else 0.0
        pairs[i] *= 0.5 * (pairs[i] - 1.0)
    for effect in range(effects):
        copy(factors[FIRST_Z + subsets + effect], state.nu[effect])
    for subset in range(subsets):
        copy(factors[FIRST_Z + subset], state.z[subset])
        if chain.data.additive:
            sized = factors[FIRST_Z + subsets + effects + subset]
            fill(sized, 0.0)
            add_product(sized, 1.0, state.z[subset], state.size[subset])


@selector
def _covariate(chain: Chain, subset: int, well: int, term: int, scalings: int) -> Floats:
    extra = term - chain.data.design.shape[1]
    if extra < 0:
        return chain.data.design[subset, term, well]
    if extra < scalings:
        return chain.state.nu[extra if scalings > 1 else effect_of(chain, subset)]
    return chain.state.size[subset]


@kernel
def _is_response(chain: Chain, term: int, scalings: int) -> bool:
    columns = chain.data.design.shape[1]
    return chain.data.baseline_columns <= term < columns or term == columns + scalings


@kernel
def _set_directions(chain: Chain, tally: Tally, subset: int, well: int, terms: int) -> None:
    """The slope of a well's log odds in each term of the regression."""
    cached = chain.work.proposed_terms[subset]
    scalings = terms - chain.data.design.shape[1] - chain.data.additive
    for term in range(terms):
        response, direction = _is_response(chain, term, scalings), tally.directions[term]
        rate = slope(chain, cached, subset, well, response)
        x = _covariate(chain, subset, well, term, scalings)
        for i in range(x.size):
            direction[i] = rate[i] * x[i]


@kernel
def _add_curvature(
    chain: Chain, tally: Tally, subset: int, well: int, terms: int, weight: Floats
) -> None:
    cached, directions, own = (
        chain.work.proposed_terms[subset],
        tally.directions,
        chain.scratch.scores,
    )
    information, score, across = own.information, own.score, own.across
    fill(information, 0.0)
    add_product(information, 1.0, weight, cached[INFORMATION, well])
    for a in range(terms):
        for b in range(a + 1):
            tally.curvature[subset, a, b] += weighted_dot(information, directions[a], directions[b])
    if not chain.data.additive:
        return
    # The log odds of an additive response bend in the two predictors.
    scalings = terms - chain.data.design.shape[1] - 1
    by_baseline, by_response = cached[BY_BASELINE, well], cached[BY_RESPONSE, well]
    fill(score, 0.0)
    add_product(score, 1.0, weight, cached[SCORE, well])
    for i in range(score.size):
        across[i] = score[i] * (by_baseline[i] + by_response[i] - 1.0)
    for a in range(terms):
        for b in range(a + 1):
            x = _covariate(chain, subset, well, b, scalings)
            if _is_response(chain, a, scalings) == _is_response(chain, b, scalings):
                bend = weighted_dot(score, directions[a], x)
            else:
                bend = weighted_dot(across, _covariate(chain, subset, well, a, scalings), x)
            tally.excess[subset, a, b] += bend - weighted_dot(score, directions[a], directions[b])


@kernel
def _noise_score(chain: Chain, tally: Tally, subset: int, weight: Floats, detailed: bool) -> None:
    """The score of the noise and its curvature, by central differences."""
    state, cached, last = (
        chain.state,
        chain.work.proposed_terms[subset],
        tally.places.shape[1] - 1,
    )
    score, value = tally.current[tally.places[subset, last]], chain.scratch.scores.value
    noise = state.scales[NOISE, subset]
    nudge = _NUDGE * noise
    for side in range(-1, 2, 1 if detailed else 2):
        state.scales[NOISE, subset] = noise + side * nudge
        evaluate_at(chain, subset, state.nu[effect_of(chain, subset)])
        fill(value, 0.0)
        for well in range(cached.shape[1]):
            add_scaled(value, 1.0, cached[VALUE, well])
            counts = chain.data.counts[subset, well]
            add_beta_binomial_constant(value, 1.0, counts, noise_shape(chain, subset))
            if detailed and side:
                _set_directions(chain, tally, subset, well, last)
                for term in range(last):
                    mixed = weighted_dot(weight, cached[SCORE, well], tally.directions[term])
                    tally.excess[subset, last, term] += 0.5 * side * mixed / nudge
        add_scaled(score, 0.5 * side / nudge, value)
        if detailed:
            tally.excess[subset, last, last] += (1 if side else -2) * dot(weight, value) / nudge**2
    state.scales[NOISE, subset] = noise
    if detailed:
        # The true curvature can have either sign, so the M-step uses the scores' squares.
        squares = weighted_dot(weight, score, score)
        tally.curvature[subset, last, last] += squares
        tally.excess[subset, last, last] += squares


@entry
def add_statistics(whole: Chain, sums: Tally, draws: Draws, kept: Floats) -> None:
    """Add the weighted statistics of `draws` to the tally. The chain's latent state is lost.

    If `kept` [statistic, draw, subject] has room, it gets every statistic, and the curvature is
    added up too.
    """
    chain, tally, detailed = by_reference(whole), by_reference(sums), kept.shape[1] > 0
    refresh(chain)
    state, current = chain.state, tally.current
    regression, terms = len(current) - len(tally.products), tally.places.shape[1]
    terms -= chain.data.overdispersed
    for draw in range(len(draws.nu)):
        weight = draws.weight[draw]
        for effect in range(len(state.nu)):
            copy(state.nu[effect], draws.nu[draw, effect])
        for well in range(len(state.w)):
            copy(state.w[well], draws.w[draw, well])
        for statistic in range(regression):
            fill(current[statistic], 0.0)
        for subset in range(len(state.z)):
            copy(state.z[subset], draws.z[draw, subset])
            if chain.data.additive:
                copy(state.size[subset], draws.size[draw, subset])
            if chain.data.well_scale:
                predict(chain, subset, state.coefficients[subset], chain.work.predictors[subset])
            evaluate_at(chain, subset, state.nu[effect_of(chain, subset)])
            for well in range(chain.data.counts.shape[1]):
                _set_directions(chain, tally, subset, well, terms)
                score = chain.work.proposed_terms[subset, SCORE, well]
                for term in range(terms):
                    place = tally.places[subset, term]
                    add_product(current[place], 1.0, score, tally.directions[term])
                if detailed:
                    _add_curvature(chain, tally, subset, well, terms, weight)
            if chain.data.overdispersed:
                _noise_score(chain, tally, subset, weight, detailed)
        _fill_factors(chain, tally.factors)
        for product in range(len(tally.products)):
            out = current[regression + product]
            x, y = (
                tally.factors[tally.products[product, 0]],
                tally.factors[tally.products[product, 1]],
            )
            for i in range(out.size):
                out[i] = x[i] * y[i]
        for statistic in range(len(current)):
            add_product(tally.mean[statistic], 1.0, weight, current[statistic])
            if detailed:
                copy(kept[statistic, draw], current[statistic])
