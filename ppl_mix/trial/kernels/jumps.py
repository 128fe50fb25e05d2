"""Metropolis jumps of the parameters that move the responders on by one class of strength.

Where the sizes of a block's responses go together closely, each responder's strength is sharply
known. It then fits a class, or its neighbour under other parameters, but nothing between the two.
So the posterior has a mode for each way to lay the classes over the responders, and a trajectory
cannot get from one to the next. Both jumps keep the weights and the terms current.
"""

import math

from ppl_mix.numerics.arrays import copy
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accepts, normal, uniform
from ppl_mix.numerics.scalar_priors import GAMMA, LOG_NORMAL, NORMAL
from ppl_mix.trial.classes import STRENGTHS
from ppl_mix.trial.kernels.chain import Chain
from ppl_mix.trial.kernels.likelihood import features_of, sum_blocks, sum_within_block
from ppl_mix.trial.kernels.population import parameters_prior, set_item_weights

_MIDDLE_GAP = float(STRENGTHS[7] - STRENGTHS[6])  # between neighbours among the middle classes
_HIGH_RATIO = 0.28  # the log of the ratio of neighbours among the highest
_COARSE = 2.0  # spreads from one class's mean size to the next, from which the modes are apart


@kernel
def _begin(chain: Chain) -> float:
    """Remember the parameters, and return the part of the log density that they bear on."""
    copy(chain.room.start, chain.population.values)
    return sum_blocks(chain, 0, chain.data.teaching) + parameters_prior(chain)


@kernel
def _renew(chain: Chain, antigen: int, parents: range) -> float:
    """Return the same after a change in some blocks."""
    for parent in parents:
        for feature in features_of(chain, parent, parent + 1):
            set_item_weights(chain, antigen, feature)
        sum_within_block(chain, antigen, parent, 0, chain.data.teaching)
    return sum_blocks(chain, 0, chain.data.teaching) + parameters_prior(chain)


@kernel
def _decide(chain: Chain, antigen: int, parents: range, before: float, scaled: bool) -> None:
    """Test a jump. A parameter takes part only if it steps on the scale on which that was made."""
    own, start = chain.population, chain.room.start
    for k in range(start.size):
        family = own.priors.family[k]
        if not (family in (LOG_NORMAL, GAMMA) if scaled else family == NORMAL):
            own.values[k] = start[k]
    if not accepts(chain.stream, _renew(chain, antigen, parents) - before):
        copy(own.values, start)
        _renew(chain, antigen, parents)


@kernel
def _either_way(chain: Chain, length: float) -> float:
    """Draw a symmetric step of about this length."""
    sign = math.copysign(1.0, uniform(chain.stream) - 0.5)
    return sign * length + 0.02 * normal(chain.stream)


@kernel
def rescale_strengths(chain: Chain, antigen: int) -> None:
    """Move the strongest responders by a class, which is what matters where few respond."""
    p, before = chain.parameters, _begin(chain)
    factor = math.exp(_either_way(chain, _HIGH_RATIO))
    p.kappa[antigen] *= factor
    p.strength_slope[antigen] *= factor
    _decide(chain, antigen, range(p.pi.shape[2]), before, True)


@kernel
def shift_strengths(chain: Chain, antigen: int, parent: int) -> None:
    """Move the bulk of a block's responders by a class, which is what matters where many do."""
    p, features = chain.parameters, features_of(chain, parent, parent + 1)
    # The jump leaves these as they are, so the way back is tried just as often.
    least_spread = math.inf
    for feature in features:
        least_spread = min(least_spread, p.spread[antigen, feature])
    if abs(p.strength_slope[antigen]) * _MIDDLE_GAP < _COARSE * least_spread:
        return
    before, step = _begin(chain), _either_way(chain, _MIDDLE_GAP)
    for feature in features:
        p.eta[antigen, feature] += step * p.kappa[antigen]
        p.tau[antigen, feature] += step * p.strength_slope[antigen]
    p.eta_block[antigen, parent] += step * p.kappa[antigen]
    p.tau_block[antigen, parent] += step * p.strength_slope[antigen]
    _decide(chain, antigen, range(parent, parent + 1), before, False)


@kernel
def jump(chain: Chain) -> None:
    """Rescale the strengths of one antigen, and shift those of every block."""
    antigens, parents = chain.parameters.pi.shape[1:]
    rescale_strengths(chain, int(uniform(chain.stream) * antigens))
    for antigen in range(antigens):
        for parent in range(parents):
            shift_strengths(chain, antigen, parent)
