"""A responder model's counts, as the arrays that the block sampler takes."""

from typing import Any

import numpy as np
from scipy.special import logit

from ppl_mix.numerics.binomial import STIRLING_FROM
from ppl_mix.numerics.lane_arrays import by_lane, new_lanes
from ppl_mix.numerics.lanes import LANES
from ppl_mix.responder.kernels.blocks import layout
from ppl_mix.responder.kernels.blocks.layout import Adapted, Block, Latent, Room, Wells
from ppl_mix.responder.kernels.chain import Chain, Data, Priors, new_work
from ppl_mix.responder.kernels.scratch import new_scratch, room

_MOST_CELLS = 1e5


def suits_blocks(data: Data) -> bool:
    """Tell whether each subset has its own effect, and single precision will do for the counts."""
    rest = 1.0 if data.overdispersed else 1.0 - (data.counts + 0.5) / (data.totals + 1.0)
    return not data.shared and bool((data.counts <= _MOST_CELLS * rest).all())


def _chunked(values: np.ndarray) -> np.ndarray:
    """Turn [subset, ..., subject] into [subset, chunk, ..., lane]."""
    padded = np.zeros((*values.shape[:-1], -(-values.shape[-1] // LANES) * LANES))
    padded[..., : values.shape[-1]] = values
    return np.moveaxis(by_lane(padded), -2, 1)


def new_wells(data: Data) -> Wells:
    """Arrange the counts in chunks of subjects."""
    subsets, columns, wells, subjects = data.design.shape
    chunks = -(-subjects // LANES)
    table, present = new_lanes(subsets, chunks, wells, layout.DESIGN + columns), new_lanes(chunks)
    present[:subjects] = 1.0
    known = np.stack([data.counts, data.totals, data.stimulated], axis=2)
    fields = by_lane(table)
    fields[..., : layout.SHARE, :] = _chunked(known)
    fields[..., layout.DESIGN :, :] = _chunked(data.design.swapaxes(1, 2))
    count, total = (fields[..., k, :].astype(float) for k in (layout.COUNT, layout.TOTAL))
    fields[..., layout.SHARE, :] = (count + 0.5) / (total + 1.0)
    fields[..., layout.LOG_ODDS, :] = logit(fields[..., layout.SHARE, :].astype(float))

    counts = data.counts.reshape(subsets, -1)
    above = (counts[..., None] > np.arange(STIRLING_FROM)).sum(axis=1).astype(float)
    found = [np.unique(each[each > STIRLING_FROM], return_counts=True) for each in counts]
    listed = np.array([len(values) + 1 for values, _ in found])
    distinct, times = np.zeros((2, subsets, listed.max()))
    for subset, (values, repeats) in enumerate(found):
        distinct[subset, : listed[subset]] = np.r_[STIRLING_FROM, values]
        times[subset, : listed[subset]] = np.r_[-repeats.sum(), repeats]
    return Wells(
        table,
        present,
        above,
        distinct,
        times,
        listed,
        data.is_between,
        data.first_stimulated,
        data.baseline_columns,
        data.by_subject,
        data.additive,
        data.overdispersed,
    )


def new_block(data: Data, priors: Priors, pairwise: bool) -> Block:
    """Allocate a block. Which of its entries of eta and gamma are free is set for each subset."""
    subsets, covariance = len(data.counts), priors.covariance
    row, fields = subsets if covariance.correlated else 1, subsets if pairwise else 1
    free = np.r_[
        priors.coefficient_free, priors.scale_free, [covariance.free] * row, [True] * fields
    ]
    shapes = dict.fromkeys(["origin", "change", "moments"], fields)
    shapes |= {"divergences": 1, "energies": subsets}
    block = room(Block, free.size, secant=(3, free.size), derived=layout.LOG_GROWTH + 1, **shapes)
    return block._replace(subset=np.zeros(1, np.int64), counter=np.zeros(1, np.uint64), free=free)


def _anchors(data: Data) -> np.ndarray:
    """Choose where to take the sites before any tuning: [subset, z, well, which, subject]."""
    background = np.broadcast_to(data.background[:, None], data.counts.shape)
    expected = np.exp(np.minimum(background, 0.0))
    observed = logit((data.counts + 0.5) / (data.totals + 0.5 + 0.5 / expected))
    excess = np.log(np.maximum(np.exp(observed) - expected, 0.3 * expected))
    responding = np.where(data.additive * data.stimulated, background, observed)
    by_class = [np.stack([x, excess], axis=2) for x in (observed, responding, observed)]
    return np.stack(by_class[: 3 if data.by_subject else 2], axis=1)


def new_adapted(data: Data, block: Block, priors: Priors) -> Adapted:
    """Make sites and mass matrices that work without tuning, if slowly."""
    anchors, size = _chunked(_anchors(data)), block.free.size
    subsets, _, _, subjects = data.design.shape
    sites = new_lanes(*anchors.shape[:-2], layout.RESPONSE_ANCHOR + 1)
    by_lane(sites)[..., layout.BASELINE_ANCHOR :, :] = anchors
    by_lane(sites)[..., layout.VARIANCE, :] = 1.0
    information = np.full((subsets, size), subjects + 4.0)
    squares = (data.design**2).sum(axis=(2, 3))
    information[:, : squares.shape[1]] = 4.0 * squares + priors.coefficient_precision + 1e-9
    # A narrow prior must not make the first steps far too long.
    columns, fields = squares.shape[1], block.change.size
    information[:, columns : columns + 2] += priors.scale_precision.T
    information[:, columns + 2 : -fields] += 4.0 * priors.covariance.df[:, None]
    information[:, -fields:] += priors.ising_precision.max()
    return Adapted(
        np.zeros(1),
        sites,
        new_lanes(*anchors.shape[:2]),
        np.zeros(subsets),
        np.zeros((subsets, 2, size, size)),
        np.zeros(subsets),
        information[:, None] ** -0.5 * np.eye(size),
        np.tile([np.log(0.5), 0.0], (subsets, 1)),
        np.ones(subsets, np.int64),
        np.zeros(subjects),
        np.arange(min(subjects, 8 * (2 + subjects // 100))),
    )


def new_few(chain: Chain, subjects: int) -> Chain:
    """Make a chain with the same parameters, and room for so many subjects."""

    def narrowed(arrays: Any, *names: str) -> Any:
        return arrays._replace(**{x: getattr(arrays, x)[..., :subjects].copy() for x in names})

    data = narrowed(chain.data, "counts", "totals", "stimulated", "design")
    scratch = new_scratch(subjects, *data.design.shape[:3])
    state = narrowed(chain.state, "nu", "size", "z", "w")
    return chain._replace(data=data, state=state, work=new_work(data), scratch=scratch)


def new_latent(wells: Wells) -> Latent:
    """Allocate the single-precision state."""
    subsets, chunks, count, fields = by_lane(wells.table).shape[:-1]
    return Latent(
        **{name: new_lanes(subsets, chunks) for name in ("nu", "size", "z", "chance")},
        w=new_lanes(count, chunks),
        active=new_lanes(chunks),
        standard=new_lanes(chunks, 3),
        points=new_lanes(2, chunks, layout.BY_COEFFICIENT + fields - layout.DESIGN),
        paired=new_lanes(subsets, chunks, layout.MARGINALS + 4),
        odds=new_lanes(chunks),
    )


def new_room(wells: Wells, block: Block) -> Room:
    """Allocate the scratch space."""
    subsets, _, count, fields = by_lane(wells.table).shape[:-1]
    size, classes = block.free.size, layout.OWN + 1
    return Room(
        new_lanes(count, 2),
        new_lanes(classes, count, layout.IN_RESPONSE + 1),
        new_lanes(classes, layout.SIZE_SD + 1),
        new_lanes(classes, layout.BY_COEFFICIENT + fields - layout.DESIGN),
        new_lanes(subsets, 2),
        new_lanes(size + 1),
        np.zeros(size + 1),
    )
