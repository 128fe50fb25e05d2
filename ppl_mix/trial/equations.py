"""The equations of stage two, stated once for arrays and for tensors.

The graphs call these with ``xp = pytensor.tensor``, and the simulator with ``xp = numpy``. `known`
has the parameters and the samples' unknowns under the graph's names. Samples are the first axis.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppl_mix.noise.constants import LOGISTIC_SCALE
from ppl_mix.trial.classes import STRAY
from ppl_mix.trial.noise.held import Held
from ppl_mix.trial.parameters import PARAMETERS, shape_of
from ppl_mix.trial.structure import Structure

Known = Mapping[str, Any]


def parameter(name: str, structure: Structure, known: Known) -> Any:
    """Return a parameter, or the constant that takes its place in a model without it."""
    if name in known:
        return known[name]
    return np.full(shape_of(name, structure), PARAMETERS[name].absent)


def _expit(xp: Any, x: Any) -> Any:
    return xp.exp(-xp.logaddexp(0.0, -x))


def with_antigen(held: Held, at: Any, background: Any, strength: Any) -> Any:
    """Return what an antigen makes of a background without a response. `at` indexes its terms."""
    shift = strength * (held.shift_fixed[at] + held.shift_fold[at] * background)
    return held.lowered[at] * background + shift


def null_rates(xp: Any, structure: Structure, held: Held, u: Any, w: Any, h: Any) -> Any:
    """Return each well's share of cells without a response, as [sample, slot, feature].

    `w` is [sample, slot], and `h` is [sample, antigen or control, parent].
    """
    antigen = structure.coded.slot_antigens
    background = xp.exp(u[:, None] + w[:, :, None] * held.well_ratio)
    strength = xp.exp(held.shift_spread[:, None] * h)[:, antigen][:, :, structure.coded.parent]
    return with_antigen(held, antigen, background, strength)


def graph_null_rates(xp: Any, structure: Structure, held: Held, known: Known) -> Any:
    """Return the same from the graph's ``w`` and ``h``, which list only those that exist."""

    def spread_out(listed: Any, exists: np.ndarray) -> Any:
        return listed[..., np.cumsum(exists).reshape(exists.shape) - 1] * exists

    shifted = np.pad(structure.shifted_blocks, [(0, 1), (0, 0)])
    h = spread_out(known["h"], shifted) if "h" in known else np.zeros((1, *shifted.shape))
    return null_rates(xp, structure, held, known["u"], spread_out(known["w"], structure.wells).T, h)


def log_growth(known: Known, guess: np.ndarray, held: Held) -> Any:
    """Return what a sample's background adds to the log of its responses' sizes.

    `guess` is the log background that its controls suggest.
    """
    return known["background_slope"][:, None] * (guess - held.centre)[:, None]


def block_chances(xp: Any, structure: Structure, held: Held, known: Known) -> Any:
    """Return the prior probability of each block's indicator, as [sample, antigen, parent]."""
    declared, visit = np.moveaxis(structure.coded.declared, -1, 0), structure.visits[1]
    rates = (visit.T.astype(float)[..., None, None] * known["pi"]).sum(axis=1)
    return xp.where(declared, held.leak, rates)


def class_chances(xp: Any, structure: Structure, held: Held, known: Known) -> tuple[Any, Any]:
    """Return what each of the 15 strengths of a response implies for a subset.

    That is its probability of responding, as [antigen, feature, strength], and the probability of
    each of the 15 sizes if it does, with one more axis.
    """
    eta, kappa, slope = (parameter(x, structure, known) for x in ("eta", "kappa", "strength_slope"))
    g = held.strengths[1:]
    mean = known["tau"][:, :, None] + slope[:, None, None] * g
    scale = LOGISTIC_SCALE * known["spread"][:, :, None, None]
    edges = (held.edges[:, None] - mean[..., None]) / scale
    below, above = _expit(xp, edges), _expit(xp, -edges)
    between = below[..., 1:] * above[..., :-1] * -xp.expm1(edges[..., :-1] - edges[..., 1:])
    sizes = xp.concatenate([below[..., :1], between, above[..., -1:]], axis=-1)
    sizes = (1.0 - STRAY) * sizes + STRAY / len(g)
    return _expit(xp, eta[:, :, None] + kappa[:, None, None] * g), sizes


def under_strength(structure: Structure, by_strength: Any, known: Known) -> Any:
    """Pick each item's entry of an array from `class_chances`, by its block's strength."""
    antigen, feature = np.indices(structure.shifted.shape)
    strength = known.get("strength_class", np.zeros(np.roll(structure.blocks.shape, 1), int))
    return by_strength[antigen, feature, strength[..., structure.coded.parent]]


def responses(structure: Structure, known: Known) -> Any:
    """Return z, the product of the two levels of indicators, as [sample, antigen, feature]."""
    return known["z_block"][..., structure.coded.parent] * known.get("z_subset", 1)


def log_sizes(xp: Any, held: Held, known: Known, guess: np.ndarray) -> Any:
    """Return the log of what each response would add beyond the least one."""
    table = held.log_sizes + xp.zeros(())  # a tensor, if it is to be indexed by one
    own = table[np.arange(len(held.least)), known["size_class"] + 1]
    return own + log_growth(known, guess, held)


def count_law(
    xp: Any, structure: Structure, held: Held, known: Known, guess: np.ndarray
) -> tuple[Any, Any]:
    """Return the mean and the shape of each fitted row's negative binomial law."""
    rows = structure.coded.fitted
    sample, antigen, slot, feature = (
        rows[x].to_numpy() for x in ("sample", "antigen", "slot", "feature")
    )
    item = sample, antigen, feature
    z = responses(structure, known)[item] * (antigen >= 0)
    added = (held.least + xp.exp(log_sizes(xp, held, known, guess)))[item]
    rate = graph_null_rates(xp, structure, held, known)[sample, slot, feature] + z * added
    shapes = held.shape + xp.zeros(())
    # A well without cells has a count of zero, which a mean of exactly zero would rule out.
    cells = np.maximum(rows["total"].to_numpy(), 1e-9)
    return cells * rate, shapes[antigen, feature, z * (known["size_class"][item] + 1)]
