"""Allocate a trial model's chain: its table and priors as the arrays that the kernels take."""

import math
from collections import namedtuple
from typing import Any

import numpy as np

from ppl_mix.distributions.priors import Prior
from ppl_mix.numerics import scalar_priors
from ppl_mix.numerics.lane_arrays import LaneArray, new_lanes
from ppl_mix.numerics.mass import Mass
from ppl_mix.numerics.scalar_priors import ScalarPriors
from ppl_mix.trial.classes import CLASSES, size_blur
from ppl_mix.trial.kernels import chain as kernel
from ppl_mix.trial.mass import plan_mass
from ppl_mix.trial.noise.held import Held
from ppl_mix.trial.padding import as_lanes, padded, saturated
from ppl_mix.trial.parameters import PARAMETERS, RESPONSES, in_stage, shape_of
from ppl_mix.trial.spec import TrialSpec
from ppl_mix.trial.structure import Structure

# The parameters of stage two, or their slopes, as named views of one vector.
Parameters = namedtuple("Parameters", in_stage(RESPONSES))  # type: ignore[misc]
JOINT_DRAWS = 250  # that a fit keeps of each chain
_CURVATURE_A_SAMPLE = 0.2
_LEAST_HEIGHT = 0.5  # of a well that may be aberrant
_BY_FEATURE = "beta", "loadings", "well_ratio", "lowered", "shift_fold", "shift_fixed", "centre"
_FAMILIES = {
    "LogNormal": scalar_priors.LOG_NORMAL,
    "Gamma": scalar_priors.GAMMA,
    "Beta": scalar_priors.BETA,
}


def _layout(structure: Structure, held: Held) -> kernel.Layout:
    coded = structure.coded
    groups = np.vstack([coded.parent == np.arange(coded.parents)[:, None], coded.parts])
    return kernel.Layout(
        slots=coded.slots.astype(np.int64),
        slot_antigen=coded.slot_antigens.astype(np.int64),
        features=structure.first_features.astype(np.int64),
        parent=coded.parent.astype(np.int64),
        parent_lanes=padded(coded.parent),
        groups=groups,
        group_parent=coded.parent[groups.argmax(axis=1)].astype(np.int64),
        shapes=as_lanes(held.shape),
        null_shapes=padded(held.shape[..., 0], 1.0),
        sizes=as_lanes(np.exp(held.log_sizes)),
        blur=size_blur(held.log_sizes),
        strengths=as_lanes(held.strengths[None]),
        strength_chances=as_lanes(held.strength_chances[None]),
    )


def _high_wells(counts: np.ndarray, totals: np.ndarray, spec: TrialSpec) -> dict[str, np.ndarray]:
    """Find the stimulated wells that are raised, and the height of a well that is so throughout."""
    held, controls = spec.held, spec.structure.coded.slots[-2]
    expected = totals * np.exp(spec.backgrounds[0])[:, None]
    ratio = np.log((counts + 0.5) / (expected + 0.5)) / held.well_ratio
    variance = 1.0 / (counts + 0.5) + 1.0 / (expected + 0.5) + 2.0 / held.shape[-1, :, 0]
    weight = (totals > 0) / variance + 1e-12
    level = np.average(ratio, axis=2, weights=weight)
    misfit = (weight * (ratio - level[..., None]) ** 2).sum(axis=2)
    misfit += ((level - held.aberrant_mean) / held.aberrant_sd) ** 2
    features = (totals > 0).sum(axis=2)
    height = np.where(misfit < features + 4.0 * np.sqrt(2.0 * features), level, 0.0)
    lowest = np.where(totals.any(axis=2), level, 9.0).min(axis=1, keepdims=True)
    height[:, controls:] = level[:, controls:] - lowest
    usable = totals.any(axis=2) & (held.aberrant > 0)
    return {
        "height": np.where(usable & (height > _LEAST_HEIGHT), height, 0.0),
        "raised": usable & (level > _LEAST_HEIGHT) & (np.arange(level.shape[1]) < controls),
    }


def _well_sds(totals: np.ndarray, spec: TrialSpec) -> np.ndarray:
    """Guess the standard deviation of each well's effect, given its sample's backgrounds."""
    held, expected = spec.held, totals * np.exp(spec.backgrounds[0])[:, None]
    noise = 1.0 + expected / held.shape[spec.structure.coded.slot_antigens, :, 0]
    return (held.well_scale**-2 + (held.well_ratio**2 * expected / noise).sum(axis=2)) ** -0.5


def trial_data(spec: TrialSpec, teaching: np.ndarray, following: np.ndarray) -> kernel.Data:
    """Arrange the samples with these numbers. Those that follow are taken as undeclared."""
    structure, coded, own = spec.structure, spec.structure.coded, np.r_[teaching, following]
    counts, totals = (coded.in_slots(coded.fitted[name]).T for name in ("count", "total"))
    visit = structure.visits[1].T[own].astype(float)
    # A known negative stands in for the non-responders of all visits. Its own visit's rate, which
    # is near zero at baseline, would flatter the check.
    visit[len(teaching) :] = structure.usual_visit
    declared = np.moveaxis(coded.declared, -1, 0)[own]
    declared[len(teaching) :] = False
    by_sample = {
        "measured": structure.measured.T,
        "present": structure.wells.T,
        "well_sd": _well_sds(totals, spec),
        **_high_wells(counts, totals, spec),
    }
    counts, totals = counts[own], totals[own]
    places = np.nonzero(coded.in_slots(coded.censored[coded.fitted.index]).T[own])
    bounded = np.column_stack([*places[1:], counts[places], totals[places]]).astype(np.int64)
    counts[places] = totals[places] = 0.0
    return kernel.Data(
        teaching=len(teaching),
        counts=padded(counts),
        totals=padded(totals),
        saturated=saturated(counts, coded.slots, spec.held.shape[:-1]),
        bounded=np.ascontiguousarray(bounded),
        first_bound=np.searchsorted(places[0], np.arange(len(own) + 1)),
        visit=np.ascontiguousarray(visit),
        declared=np.ascontiguousarray(declared),
        guess=padded(spec.backgrounds[0][own]),
        doubt=padded(spec.backgrounds[1][own]),
        **{name: np.ascontiguousarray(x[own]) for name, x in by_sample.items()},
    )


def views(vector: np.ndarray, structure: Structure) -> Parameters:
    """Name the parts of a vector that has an entry for each parameter of stage two."""
    shapes = [shape_of(name, structure) for name in in_stage(RESPONSES)]
    parts = np.split(vector, np.cumsum([np.prod(shape) for shape in shapes])[:-1])
    return Parameters(*(x.reshape(shape) for x, shape in zip(parts, shapes, strict=True)))


def places(structure: Structure) -> dict[str, np.ndarray]:
    """Say where each parameter's entries stand in that vector."""
    size = sum(math.prod(shape_of(name, structure)) for name in in_stage(RESPONSES))
    return views(np.arange(size), structure)._asdict()


def _constants(name: str, prior: Prior) -> tuple[Any, ...] | None:
    """Return a prior's family and constants, if the kernels have an update under it."""
    if normal := prior.as_normal():
        return scalar_priors.NORMAL, *normal
    if prior.family not in _FAMILIES or name == "background_slope":
        return None
    return _FAMILIES[prior.family], *map(prior.full, prior.parameters), -np.inf


def owned_parameters(spec: TrialSpec, released: set[str]) -> list[str]:
    """Name the parameters that the kernels update. A pool goes with its members."""
    return [
        name
        for name, prior in spec.sampled.items()
        if _constants(name, prior) and not released & {name, PARAMETERS[name].pooled_in}
    ]


def _population(spec: TrialSpec, owned: list[str]) -> tuple[kernel.Population, Mass]:
    at = places(spec.structure)
    values = np.concatenate([np.full(x.size, PARAMETERS[name].absent) for name, x in at.items()])
    priors = ScalarPriors(np.zeros(values.size, np.int64), *np.zeros((3, values.size)))
    for name in owned:
        constants = _constants(name, spec.priors[name]) or ()
        for array, constant in zip(priors, constants, strict=True):
            array[at[name]] = constant
    pools = [np.zeros((0, 2), np.int64)]
    for name in spec.sampled:
        if (member := PARAMETERS[name].pooled_in) in owned:
            pool = spec.structure.by_item(at[name], PARAMETERS[name].dims)
            pools.append(np.stack(np.broadcast_arrays(at[member], pool), axis=-1).reshape(-1, 2))
    moving, mass = plan_mass(spec.structure, at, priors, np.concatenate(pools))
    population = kernel.Population(
        values=values,
        gradient=np.zeros(values.size),
        priors=priors,
        centres=priors.first.copy(),
        pools=np.concatenate(pools),
        moving=moving,
        pattern=mass.pattern,
        slopes=at["background_slope"],
    )
    return population, mass


def new_chain(spec: TrialSpec, data: kernel.Data, owned: list[str]) -> tuple[kernel.Chain, Mass]:
    """Allocate a chain around its data. Return the structure of its mass matrix too."""
    held, (population, mass) = spec.held, _population(spec, owned)
    layout, moving = _layout(spec.structure, held), population.moving.size
    (samples, antigens, features), slots = data.measured.shape, data.present.shape[1]
    parents, factors, rows = data.declared.shape[2], len(held.loadings), 2 * samples
    # A first guess, which keeps the early steps short under a vague prior.
    curvature = _CURVATURE_A_SAMPLE * samples * mass.unit
    vectors: dict[str, Any] = {name: padded(getattr(held, name)) for name in _BY_FEATURE}

    def by_feature(*shape: int) -> LaneArray:
        return padded(np.zeros((*shape, features)))

    chain = kernel.Chain(
        layout=layout,
        held=held._replace(psi=padded(held.psi, 1.0), **vectors),
        data=data,
        population=population,
        parameters=views(population.values, spec.structure),
        gradient=views(population.gradient, spec.structure),
        samples=kernel.Samples(
            u=padded(data.guess),
            factors=np.zeros((samples, factors)),
            w=np.zeros((samples, slots)),
            h=np.zeros((samples, antigens + 1, parents)),
        ),
        terms=kernel.Terms(
            peak=by_feature(rows, antigens + 1),
            by_size=new_lanes(rows, antigens, features),
            by_strength=new_lanes(rows, antigens, features),
            posterior=new_lanes(rows, antigens, parents),
            block=np.zeros((rows, antigens, parents)),
        ),
        approximation=kernel.Approximation(
            pull=by_feature(),
            sd=by_feature(),
            standard_u=by_feature(),
            factor_root=np.zeros((factors, factors)),
            factor_mean=np.zeros(factors),
            standard_factors=np.zeros(factors),
        ),
        mixture=kernel.Mixture(
            weights=new_lanes(antigens, features, CLASSES),
            edge_odds=new_lanes(antigens, features, CLASSES),
            by_weight=new_lanes(CLASSES),
            by_sample=new_lanes(samples),
        ),
        tuning=kernel.Tuning(
            step_size=np.array([np.log(0.2), 0.0]),
            curvature=curvature,
            mass_factor=mass.factor(curvature),
            repeats=np.ones(samples, np.int64),
            slope_mean=np.zeros(antigens),
            slope_variance=np.full(antigens, 0.04),
        ),
        room=kernel.Room(
            momentum=np.zeros(moving),
            force=np.zeros(moving),
            velocity=np.zeros(moving),
            start=np.zeros(population.values.size),
            null=by_feature(slots),
            growth=by_feature(),
            old_u=by_feature(),
            ratio=by_feature(),
            quotient=padded(np.ones((antigens + 1, features)), 1.0),
            old_factors=np.zeros(factors),
            old_w=np.zeros(slots),
            none=new_lanes(features),
            silent=np.zeros((antigens, parents)),
        ),
        sums=kernel.Sums(
            updates=np.zeros(samples, np.int64),
            subset=np.zeros((samples, antigens, features)),
            group=np.zeros((samples, antigens, len(layout.groups))),
            antigen=np.zeros((samples, antigens)),
            parent=np.zeros((samples, parents)),
            sample=np.zeros(samples),
            aberrant=np.zeros((samples, slots)),
            w=np.zeros((samples, slots)),
        ),
        classes=kernel.Classes(
            strength=np.zeros((samples, antigens, parents), np.int64),
            size=np.zeros((samples, antigens, features), np.int64),
            net=np.zeros((samples, antigens, features)),
        ),
        record=kernel.Record(
            levels=np.zeros((samples, 2 * JOINT_DRAWS, antigens, features), np.uint8),
            spacing=np.ones(samples, np.int64),
        ),
        stream=np.zeros(1, np.uint64),
    )
    return chain, mass
