"""A random walk on each subject's whole vector of effects, with covariance c Sigma.

    nu_i' ~ Normal(nu_i, c_i Sigma),    accepted on the likelihood times the prior

It reads the population parameters and z, changes nu, and tunes each subject's scale.
"""

from ppl_mix.numerics.adaptation import RANDOM_WALK_RATE
from ppl_mix.numerics.arrays import Floats, add_product, add_scaled, copy, copy_where, fill, total
from ppl_mix.numerics.elementary import exp
from ppl_mix.numerics.jit import kernel
from ppl_mix.numerics.random import accept_each, normals
from ppl_mix.responder.kernels.chain import Chain
from ppl_mix.responder.kernels.likelihood import (
    add_change,
    effect_of,
    evaluate_at,
    keep_where,
    prior_pull,
)


@kernel
def walk_vectors(chain: Chain, root: Floats, scales: Floats, rate: float) -> float:
    """Take one step, and tune each subject's scale at `rate`; return the share accepted.

    `root` is the Cholesky factor of Sigma.
    """
    nu, own = chain.state.nu, chain.scratch.walk
    noise, pull, ratio = own.noise, own.pull, own.ratio
    effects, step, new = len(nu), own.step, own.proposal[: len(nu)]
    for k in range(effects):
        fill(step[k], 0.0)
    for k in range(effects):
        normals(chain.stream, noise)
        for row in range(k, effects if chain.priors.covariance.correlated else k + 1):
            add_product(step[row], root[row, k], scales, noise)
        copy(new[k], nu[k])
        add_scaled(new[k], 0.5, step[k])
    # The prior's quadratic form changes by the step times the pull halfway along it.
    fill(ratio, 0.0)
    for k in range(effects):
        prior_pull(chain, k, new, pull)
        add_product(ratio, -1.0, step[k], pull)
    for k in range(effects):
        add_scaled(new[k], 0.5, step[k])
    for subset in range(len(chain.state.z)):
        evaluate_at(chain, subset, new[effect_of(chain, subset)])
        add_change(chain, subset, ratio)
    accept_each(chain.stream, ratio)
    for k in range(effects):
        copy_where(nu[k], new[k], ratio)
    for subset in range(len(chain.state.z)):
        keep_where(chain, subset, ratio)
    for i in range(scales.size):
        scales[i] *= exp(rate * (ratio[i] - RANDOM_WALK_RATE))
    return total(ratio) / ratio.size
