"""The density and the gradient that the block sampler accepts on, against the graph."""

import numba
import numpy as np
import pytest
from scipy import stats

from ppl_mix.distributions.covariance import HALF_T_DF
from ppl_mix.numerics.ising import begin_visits
from ppl_mix.numerics.lane_arrays import by_lane
from ppl_mix.numerics.random import new_stream
from ppl_mix.numerics.reference import by_reference
from ppl_mix.responder.blocks.engine import BlockEngine
from ppl_mix.responder.graph import build_graph
from ppl_mix.responder.kernels.blocks import hamiltonian, layout, sweep, target
from ppl_mix.responder.kernels.blocks.subjects import begin, move
from tests.responder.test_geweke import CASES, declare
from tests.support import graph_density

IN_BLOCKS = [name for name, (_, options) in CASES.items() if options.get("random") != "shared"]


@numba.njit
def _evaluate(whole, position):
    """Begin the last subset's update. Given a position, go on with it, and write the block."""
    chain = by_reference(whole)
    subset, first = len(chain.state.z) - 1, position.size == 0
    if first:
        sweep._take_state(chain)
        if not chain.wells.by_subject:
            begin_visits(chain.ising, chain.state.ising_parameters)
            target.begin_visit(chain, subset)
        target.read_block(chain, subset)
    for k in range(position.size):
        chain.block.position[k] = position[k]
    target.add_row(chain, -1.0)
    target.derive(chain)
    target.derive_fields(chain)
    if first:
        begin(chain, False, False)
    else:
        move(chain)
    value = hamiltonian._evaluate(chain)
    target.write_block(chain)
    target.add_row(chain, 1.0)
    return value


def from_the_graph(engine, density):
    """The same density, as the graph's at one value of z over the kernels' chance of that value."""
    blocks, spec, state = engine.blocks, engine.spec, engine.chain.state
    subsets, subjects = state.z.shape
    point = by_lane(blocks.latent.points)[layout.PROPOSED, 0, :, :subjects].astype(float)
    normals = by_lane(blocks.room.normals)[..., :subjects].astype(float)
    z = point[layout.CHANCE] > 0.5
    own_class = spec.options.by_subject and not spec.options.additive
    sds = (
        normals[layout.OWN, layout.NU_SD] if own_class else np.choose(z, normals[:2, layout.NU_SD])
    )
    state.z[-1], state.nu[-1] = z, np.where(z, point[layout.NU], point[layout.IDLE_NU])
    value = np.log(sds / np.where(z, point[layout.CHANCE], 1.0 - point[layout.CHANCE])).sum()

    precision = state.covariance.precision
    rate = HALF_T_DF * np.diag(precision) + spec.covariance.typical**-2.0
    state.covariance.matrix[:], state.covariance.mixing[:] = np.linalg.inv(precision), 1.0 / rate
    if spec.covariance.prior is None:
        value -= np.log(rate).sum()  # which sums the gamma mixing variables out
    views = engine.views()
    if spec.options.additive:
        state.size[-1] = z * point[layout.SIZE]
        unused = stats.norm.logpdf(0.0, scale=views["spread"][-1])
        proposal = np.log(by_lane(blocks.latent.standard)[0, 2, :subjects])
        value += np.where(z, np.log(normals[1, layout.SIZE_SD]), proposal - unused).sum()

    # The Jacobians of the block's own scales.
    value += sum(np.log(views[name][-1]) for name in ("spread", "sigma") if name in views)
    value -= 0.5 * (1 if spec.covariance.diagonal else subsets) * np.log(precision[-1, -1])
    bounded = np.isfinite(blocks.block.lower) & blocks.block.free
    value += np.log(blocks.block.position[bounded]).sum()
    return value + density(engine.values())


def gaps(case, spoil=lambda blocks: None):
    """The largest errors of a change in the density, and of a slope."""
    spec, rng = declare(*CASES[case]), np.random.default_rng(1)
    engine, density = BlockEngine(spec, set()), graph_density(build_graph(spec))
    engine.stream[:] = new_stream(rng)
    engine.load(engine.start(rng))
    engine.run(30, 1, True)
    spoil(blocks := engine.blocks)
    _evaluate(blocks, np.zeros(0))
    start, constants, errors = blocks.block.position.copy(), [], []
    scale = blocks.block.free * np.linalg.norm(blocks.adapted.roots[-1], axis=1)
    for _ in range(3):
        position = start + np.minimum(0.3 * scale, 0.2 * abs(start)) * rng.normal(size=start.size)
        constants.append(_evaluate(blocks, position) - from_the_graph(engine, density))
        step, ends = 0.002 * scale * rng.normal(size=start.size), []
        change = 2.0 * blocks.block.gradient @ step
        for sign in (-1, 1):
            _evaluate(blocks, position + sign * step)
            ends.append(from_the_graph(engine, density))
        errors.append(abs(ends[1] - ends[0] - change) / 0.004)
    return np.ptp(constants), max(errors)


@pytest.mark.parametrize("case", IN_BLOCKS)
def test_a_blocks_density_and_gradient_are_the_graphs(case):
    of_density, of_slope = gaps(case)
    assert of_density < 2e-3
    assert of_slope < 0.05


def test_a_wrong_density_and_gradient_are_noticed():
    def miscount(blocks):
        blocks.wells.above[:] *= 0.95

    of_density, of_slope = gaps("real", miscount)
    assert of_density > 2e-3
    assert of_slope > 0.05


def test_divergences_and_energies_are_where_arviz_looks():
    engine = BlockEngine(declare(*CASES["default"]), set())
    engine.begin(np.random.default_rng(1))
    engine.run(150, 1, True)
    diverging, energy = engine.run(50, 1, False)[:, -3:-1].T
    assert not diverging.any() and np.isfinite(energy).all() and energy.std() > 1
    engine.blocks.adapted.roots[:, 0] *= 1000.0
    assert engine.run(200, 1, False)[:, -3].any()
