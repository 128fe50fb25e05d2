"""Allocate a trial model's chain: its table and priors as the arrays that the kernels take."""

from typing import Any

import numpy as np

from ppl_mix.distributions.priors import Prior
from ppl_mix.numerics import scalar_priors
from ppl_mix.numerics.scalar_priors import ScalarPriors
from ppl_mix.numerics.single import Singles, padded
from ppl_mix.trial.kernels.chain import (
    POINTS,
    Chain,
    Data,
    Lattice,
    Parameters,
    Samples,
    Scratch,
    SingleScratch,
    Sums,
    Terms,
    Tuning,
    Walks,
)
from ppl_mix.trial.spec import ABSENT, DIMS, LEAK, Structure, TrialSpec


def kernel_data(structure: Structure, shadow: bool) -> tuple[Data, np.ndarray]:
    """Return the counts and the samples' numbers: all, or the known negatives as if undeclared."""
    coded, visit = structure.coded, structure.visits[1].astype(float)
    own = np.flatnonzero(coded.declared.any(axis=(0, 1)) | (not shadow))
    if shadow:
        # The negatives stand in for the non-responders of all visits. Their own visit's rate, which
        # is near zero at baseline, would flatter the check.
        visit = np.broadcast_to(visit.sum(axis=1, keepdims=True) / visit.sum(), visit.shape)

    def of_samples(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(values[..., own], float)

    def in_singles(values: np.ndarray) -> np.ndarray:
        out = np.zeros((*values.shape[:-1], padded(len(own))), np.float32)
        out[..., : len(own)] = values[..., own]
        return out

    count, total = (in_singles(coded.in_slots(coded.fitted[name])) for name in ("count", "total"))
    distinct, times = tally_counts(count)
    return Data(
        count,
        total,
        coded.slots.astype(np.int64),
        structure.first_features.astype(np.int64),
        coded.parent.astype(np.int64),
        in_singles(structure.measured),
        of_samples(structure.wells),
        of_samples(visit),
        of_samples(coded.declared & (not shadow)),
        LEAK,
        np.ascontiguousarray(structure.shifted),
        distinct,
        times,
        structure.centre,
        structure.least,
    ), own


def tally_counts(count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List each feature's different counts, and how often each occurs."""
    found = [np.unique(each, return_counts=True) for each in count]
    out = np.zeros((2, len(found), max(len(each[0]) for each in found)))
    for k, each in enumerate(found):
        out[:, k, : len(each[0])] = each
    return out[0], out[1]


def parameter_places(structure: Structure) -> Parameters:
    """Number the entries of theta."""
    sizes = {dim: len(labels) for dim, labels in structure.coords.items()}
    places: list[Any] = []
    first = 0
    for dims in DIMS.values():
        dims = {"shifted": ("antigen", "feature"), "shifted_antigen": ("antigen",)}.get(
            "".join(dims), dims
        )
        shape = tuple(sizes[dim] for dim in dims) or (1,)
        places.append(first + np.arange(np.prod(shape), dtype=np.int64).reshape(shape))
        first += places[-1].size
    return Parameters(*places)


def new_theta(places: Parameters) -> tuple[np.ndarray, Parameters]:
    """Allocate theta with the values of absent parameters, and return it with its named views."""
    ends = np.cumsum([each.size for each in places])
    theta = np.zeros(ends[-1])
    views = [
        part.reshape(x.shape) for part, x in zip(np.split(theta, ends[:-1]), places, strict=True)
    ]
    for name, view in zip(DIMS, views, strict=True):
        view[:] = ABSENT.get(name, 0.0)
    return theta, Parameters(*views)


def _constants(prior: Prior) -> tuple[Any, ...] | None:
    """Return a prior's family and constants, if the kernels know that family."""
    if normal := prior.as_normal():
        return scalar_priors.NORMAL, *normal
    known = {
        "LogNormal": scalar_priors.LOG_NORMAL,
        "Gamma": scalar_priors.GAMMA,
        "Beta": scalar_priors.BETA,
    }
    if prior.family not in known:
        return None
    return known[prior.family], *map(prior.full, prior.parameters), -np.inf


def kernel_priors(
    spec: TrialSpec, places: Parameters, released: set[str]
) -> tuple[ScalarPriors, list[str]]:
    """Return the priors' constants, and name the variables that the kernels update."""
    size, owned = sum(each.size for each in places), []
    priors = ScalarPriors(np.zeros(size, np.int64), *np.zeros((3, size)))
    for name, prior in spec.priors.items():
        constants = _constants(prior)
        # Given u, the kernels draw these coefficients in a way that needs a normal prior.
        if (
            prior.name in released
            or not constants
            or (name in ("beta", "loadings") and not prior.as_normal())
        ):
            continue
        for array, values in zip(priors, constants, strict=True):
            array[getattr(places, name)[spec.structure.mask(name)]] = values
        owned.append(prior.name)
    return priors, owned


def new_chain(
    data: Data,
    theta: np.ndarray,
    views: Parameters,
    places: Parameters,
    priors: ScalarPriors,
    walks: Walks,
    stream: np.ndarray,
) -> tuple[Chain, Sums]:
    """Allocate a chain around its data and parameters, with its running sums."""
    (features, slots, _), (antigens, parents, samples) = data.counts.shape, data.declared.shape
    pair, block = (features, antigens), (antigens, parents)

    def room(kind: Any, fill: float = 0.0, /, **shapes: Any) -> Any:
        def one(name: str) -> np.ndarray:
            if kind.__annotations__[name] == Singles:
                return np.full((*shapes.get(name, ()), padded(samples)), fill, np.float32)
            return np.full((*shapes.get(name, ()), samples), fill)

        return kind(*map(one, kind._fields))

    own = {
        "u": (features,),
        "factors": (len(views.loadings),),
        "w": (slots,),
        "g": block,
        "h": block,
    }
    points = dict.fromkeys(["log_size", "size", "log_weight", "share"], (*pair, POINTS))
    terms = {
        "null": (features, antigens + 1),
        "gain": pair,
        "evidence": pair,
        "block_sum": block,
        "block": block,
    }
    by_feature = dict.fromkeys(["standard", "old_u", "residual"], (features,))
    scratch = room(Scratch, old_w=(slots,), quiet=block, probability=pair, **by_feature)
    tuning = Tuning(
        np.zeros(1),
        room(Samples, 1.0, **own),
        np.full(1, 0.3),
        information=np.zeros((features, samples)),
        target=np.zeros((features, samples)),
        wells=np.zeros((features, samples)),
        size_mass=np.full((*pair, samples), 0.1),
        size_hold=np.zeros((*pair, samples)),
        height=np.zeros((slots, samples)),
    )
    return Chain(
        data,
        theta,
        views,
        places,
        priors,
        room(Samples, **own),
        room(Lattice, 0.5, location=pair, width=pair, offset=pair, **points),
        room(Terms, **terms),
        room(Terms, **terms),
        walks,
        tuning,
        scratch._replace(
            ones=np.ones(samples),
            old_theta=np.zeros(theta.size),
            by_count=np.zeros(data.times.shape[1]),
        ),
        room(SingleScratch, 0.5, ratios=(POINTS,)),
        stream,
    ), room(
        Sums,
        subset=pair,
        block=block,
        antigen=(antigens,),
        parent=(parents,),
        aberrant=(slots,),
        w=(slots,),
    )
