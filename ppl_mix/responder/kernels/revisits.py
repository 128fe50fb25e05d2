"""Return to the subsets whose z the counts leave most in doubt.

Few strong responses or many weak ones explain such counts alike, and z holds eta and tau in place
along that ridge. So the two take a Newton step together, with the subset's z summed out.

Tau drags nu just as far as the paired state of `flips` moves with it. The state without a response
therefore stays as it is, and only the state with one is evaluated again.

    target(tau_l, eta_l) = prior * prod_i P(z_i with z_il = 0) (1 + exp(field_il + evidence_il))

The field is the Ising log odds of z_il given the other subsets. The move reads the other subsets'
z, and changes one subset's tau, eta, nu and z.
"""

import math

from ppl_mix.numerics.arrays import (
    Floats,
    add_product,
    add_scaled,
    cholesky,
    dot,
    fill,
    multiply,
    solve_lower,
    total,
)
from ppl_mix.numerics.elementary import expit, softplus
from ppl_mix.numerics.ising import gate
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.newton import vector_backward, vector_forward
from ppl_mix.numerics.random import accepts
from ppl_mix.responder.kernels.chain import SCORE, Chain
from ppl_mix.responder.kernels.coefficients import (
    adopt_coefficients,
    set_coefficient_drags,
    try_coefficients,
)
from ppl_mix.responder.kernels.flips import (
    add_evidence,
    pair_states,
    set_drags,
    set_indicators,
    settle,
)
from ppl_mix.responder.kernels.indicators import count_responses, draw_sites, prior_log_odds
from ppl_mix.responder.kernels.ising_parameters import count_statistics, log_target
from ppl_mix.responder.kernels.likelihood import prior_pull

_TOLERATED_DOUBT = 0.5
_OVERSHOOT = 0.5  # the other moves pull the parameters back to where they were


@kernel
def _open(chain: Chain, subset: int) -> None:
    """Put every subject in the state with a response, and keep its log odds in ``evidence``."""
    own, only = chain.scratch.revisits, range(subset, subset + 1)
    set_drags(chain, only, False)
    pair_states(chain, only)
    fill(own.evidence, 0.0)
    add_evidence(chain, subset, own.evidence)
    # The Ising density is taken at z = 0, and the log odds lead from there to z = 1.
    set_indicators(chain, subset, own.zeros)
    count_statistics(chain)
    count_responses(chain.state.z, own.others)
    set_indicators(chain, subset, chain.work.ones)
    settle(chain, only)
    set_coefficient_drags(chain, subset, True)


@kernel
def _close(chain: Chain, subset: int) -> None:
    """Draw the z that was summed out."""
    only = range(subset, subset + 1)
    set_drags(chain, only, False)
    pair_states(chain, only)
    draw_sites(chain, only)
    settle(chain, only)


@kernel
def _summed(chain: Chain, subset: int) -> float:
    """The log density but for tau's prior. Leaves each subject's chance of a response."""
    own, ising_parameters = chain.scratch.revisits, chain.state.ising_parameters
    chance, term = own.chance, own.term
    prior_log_odds(
        chain, chain.state.z, subset, own.others, gate(chain.ising, ising_parameters), term
    )
    add_scaled(term, 1.0, own.evidence)
    for i in range(term.size):
        odds = term[i]
        chance[i], term[i] = expit(odds), softplus(odds)
    return total(term) + log_target(chain, ising_parameters, False)


@kernel
def _newton(chain: Chain, subset: int, terms: Floats, at: Floats) -> float:
    """After `_summed`, leave the drift of tau and eta and its factor; return log |factor|.

    The curvature is the sum of squares of the subjects' scores, which cannot be negative.
    """
    data, priors = chain.data, chain.priors
    own, dragged = chain.scratch.revisits, chain.scratch.coefficients
    first, last = data.baseline_columns, data.design.shape[1] - data.baseline_columns
    scores, drift, factor = own.scores, own.drift, own.factor
    chance, others, rate = own.chance, own.others, chain.ising.moments[subset]
    for a in range(last):
        score, drag = scores[a], dragged.drags[first + a]
        fill(score, 0.0)
        add_product(score, 1.0, drag, dragged.pull)
        for well in range(terms.shape[1]):
            add_product(score, 1.0, terms[SCORE, well], data.design[subset, first + a, well])
            add_product(score, -1.0, terms[SCORE, well], drag)
        multiply(score, chance)
        factor[a, a] = priors.coefficient_precision[subset, first + a]
        gap = at[first + a] - priors.coefficient_mean[subset, first + a]
        drift[a] = total(score) - factor[a, a] * gap
    score, hurdle = scores[last], chain.ising.hurdle
    for i in range(chance.size):
        score[i] = chance[i] * (1.0 - rate if hurdle and others[i] == 0.0 else 1.0)
    drift[last] = total(score) + chain.scratch.ising.gradient[subset]
    for i in range(chance.size):
        score[i] -= 0.0 if hurdle and others[i] == 0.0 else rate
    factor[last, last] = priors.ising_precision[subset] + priors.ising_rate[subset] ** 2
    for a in range(last + 1):
        factor[a, a] += dot(scores[a], scores[a])
        for b in range(a):
            factor[a, b] = dot(scores[a], scores[b])
    log_determinant = cholesky(factor, last + 1)
    solve_lower(factor, drift, last + 1)
    return log_determinant


@kernel
def _step(chain: Chain, subset: int) -> None:
    """A Metropolis-corrected Newton step for tau and eta."""
    work, ising_parameters, old = (
        chain.work,
        chain.state.ising_parameters,
        chain.state.coefficients[subset],
    )
    own, dragged = chain.scratch.revisits, chain.scratch.coefficients
    first, evidence, eta = (
        chain.data.baseline_columns,
        own.evidence,
        ising_parameters[subset],
    )
    new, drift = own.proposal, own.drift
    step = own.step[: old.size - first + 1]
    prior_pull(chain, subset, chain.state.nu, dragged.pull)
    ratio = -_summed(chain, subset)
    ratio -= _newton(chain, subset, work.terms[subset], old)
    ratio += vector_forward(chain.stream, own.factor, drift, _OVERSHOOT, step)
    for a in range(old.size):
        new[a] = old[a] + (0.0 if a < first else step[a - first])
    ratio += try_coefficients(chain, subset, new)
    if not ratio > -math.inf:
        return
    ising_parameters[subset] += step[step.size - 1]
    add_scaled(evidence, 1.0, dragged.change)
    ratio += _summed(chain, subset)
    ratio += _newton(chain, subset, work.proposed_terms[subset], new)
    if accepts(chain.stream, ratio + vector_backward(own.factor, drift, _OVERSHOOT, step)):
        adopt_coefficients(chain, subset, new)
    else:
        ising_parameters[subset] = eta


@kernel
def revisit(chain: Chain, tuning: bool) -> None:
    """Update z, eta and tau of some subsets again. Tuning sets which."""
    doubt, priors = chain.tuning.doubt, chain.priors
    if not (priors.ising_free[0] and priors.coefficient_free[chain.data.baseline_columns]):
        return
    for subset in range(doubt.size):
        if tuning:
            p = chain.work.probability[subset]
            mean, left = total(p) / p.size, total(p) - dot(p, p)
            doubt[subset] += 0.02 * (left / (1.0 + p.size * mean * (1.0 - mean)) - doubt[subset])
        if doubt[subset] > _TOLERATED_DOUBT:
            _open(chain, subset)
            _step(chain, subset)
            _close(chain, subset)
