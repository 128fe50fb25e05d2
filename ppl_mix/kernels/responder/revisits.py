"""Return to the subsets whose z the counts leave most in doubt.

There z, eta and tau hold one another in place, and mix several times more slowly than the rest.
A visit to one subset costs a small part of a sweep.
"""

from ppl_mix.kernels.arrays import dot, total
from ppl_mix.kernels.jit import kernel
from ppl_mix.kernels.random import uniform
from ppl_mix.kernels.responder.chain import Chain
from ppl_mix.kernels.responder.coefficients import newton_coefficients
from ppl_mix.kernels.responder.flips import pair_states, set_drags, settle
from ppl_mix.kernels.responder.indicators import draw_sites
from ppl_mix.kernels.responder.mixing import update_field

_TOLERATED_DOUBT, _VISITS_FOR_DOUBT, _MOST_VISITS = 0.4, 25.0, 8.0
_OVERSHOOT = 0.75  # each draw of z pulls the parameters back to where they were


@kernel
def revisit(chain: Chain, tuning: bool) -> None:
    """Update z, eta and the coefficients of some subsets again. Tuning sets how often."""
    doubt, wanted = chain.tuning.doubt, 0.0
    for subset in range(doubt.size):
        if tuning:
            p = chain.work.probability[subset]
            mean, left = total(p) / p.size, total(p) - dot(p, p)
            doubt[subset] += 0.02 * (left / (1.0 + p.size * mean * (1.0 - mean)) - doubt[subset])
        wanted += _VISITS_FOR_DOUBT * max(doubt[subset] - _TOLERATED_DOUBT, 0.0)
    for subset in range(doubt.size):
        visits = _VISITS_FOR_DOUBT * max(doubt[subset] - _TOLERATED_DOUBT, 0.0)
        only = range(subset, subset + 1)
        for _ in range(int(visits / max(wanted / _MOST_VISITS, 1.0) + uniform(chain.stream))):
            set_drags(chain, only, False)
            pair_states(chain, only)
            draw_sites(chain, only)
            settle(chain, only)
            update_field(chain, subset, _OVERSHOOT)
            newton_coefficients(chain, subset, _OVERSHOOT)
