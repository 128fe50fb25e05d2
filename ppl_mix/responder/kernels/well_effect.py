"""What the moves of w share: its prior, and the way that it enters the cached predictors."""

import math

from ppl_mix.noise.constants import ABERRANT_MEAN, ABERRANT_SD, LOGISTIC_SCALE
from ppl_mix.numerics.arrays import Floats, add_scaled, total
from ppl_mix.numerics.elementary import exp, log
from ppl_mix.numerics.jit import inline, kernel
from ppl_mix.responder.kernels.chain import Chain

_HEIGHT = 1.0 / math.sqrt(2.0 * math.pi)


@inline
def _logistic_density(w: float, scale: float) -> float:
    small = exp(-min(abs(w) / scale, 300.0))
    return small / (scale * (1.0 + small) * (1.0 + small))


@inline
def normal_density(x: float, mean: float, sd: float) -> float:
    """A normal density, which never underflows."""
    return _HEIGHT / sd * exp(-min(0.5 * ((x - mean) / sd) ** 2, 300.0))


@inline
def log_prior(w: float, well_scale: float, aberrant: float) -> float:
    """The log density of one well's effect."""
    ordinary = (1.0 - aberrant) * _logistic_density(w, LOGISTIC_SCALE * well_scale)
    return log(ordinary + aberrant * normal_density(w, ABERRANT_MEAN, ABERRANT_SD))


@kernel
def add_prior_change(chain: Chain, w: Floats, step: Floats, out: Floats) -> None:
    """Add the change in the log prior of one well's w."""
    scale, aberrant = chain.data.well_scale, chain.data.aberrant
    for i in range(w.size):
        out[i] += log_prior(w[i] + step[i], scale, aberrant) - log_prior(w[i], scale, aberrant)


@kernel
def add_fall_of_nu(chain: Chain, fall: Floats, out: Floats) -> None:
    """Add the change in the log prior of nu, if each of a subject's effects had this `fall`."""
    precision, nu = chain.state.covariance.precision, chain.state.nu
    for effect in range(len(nu)):
        pull, own = total(precision[effect]), nu[effect]
        for i in range(out.size):
            out[i] += pull * fall[i] * (own[i] - 0.5 * fall[i])


@kernel
def shift_well(chain: Chain, well: int, step: Floats) -> None:
    """Move one well's w, and the cached predictors with it."""
    add_scaled(chain.state.w[well], 1.0, step)
    for subset in range(len(chain.state.z)):
        add_scaled(chain.work.predictors[subset, 0, well], 1.0, step)


@kernel
def undo_refused(chain: Chain, well: int, step: Floats, accepted: Floats) -> None:
    """Take that step back where it was not accepted."""
    for i in range(step.size):
        step[i] *= accepted[i] - 1.0
    shift_well(chain, well, step)
