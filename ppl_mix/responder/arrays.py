"""A responder model's table and priors, as the arrays that the kernels take."""

import numpy as np

from ppl_mix.errors import InputError
from ppl_mix.noise.laws import WellLaw
from ppl_mix.numerics.ising import Ising, new_ising
from ppl_mix.responder.kernels.chain import NOISE, SPREAD, Data, Priors
from ppl_mix.responder.spec import ResponderSpec
from ppl_mix.responder.start import background_log_odds
from ppl_mix.steps.covariance import covariance_prior, covariance_variables

_MOST_PADDED_WELLS = 2 * 10**7


def kernel_data(spec: ResponderSpec) -> Data:
    """The counts and design, padded to the same number of wells everywhere."""
    coded, options = spec.coded, spec.options
    well, law = coded.well, spec.well_law or WellLaw(0.0, 0.0)
    subjects, subsets = coded.shape
    shape = (subsets, coded.wells, subjects)
    if np.prod(shape) > _MOST_PADDED_WELLS:
        raise InputError(
            f"{subjects} subjects by {subsets} subsets by up to {shape[1]} wells is too large "
            "for one fit. Split the table, or add up replicate wells."
        )

    def padded(values: np.ndarray) -> np.ndarray:
        out = np.zeros(shape)
        out[coded.subset, well, coded.subject] = values
        return out

    columns = np.hstack([coded.baseline, coded.response]).T
    between, is_between = np.zeros((len(columns), subjects)), np.zeros(len(columns), bool)
    for k, column in enumerate(columns):
        # An additive response exists only in stimulated wells.
        rows = (coded.stimulated == 1) | (k < len(coded.baseline_terms) or not options.additive)
        between[k, coded.subject[rows]] = column[rows]
        is_between[k] = (between[k, coded.subject[rows]] == column[rows]).all()
    return Data(
        padded(coded.count),
        padded(coded.total),
        padded(coded.stimulated),
        int(well[coded.stimulated == 1].min(initial=shape[1])),
        np.stack([padded(column) for column in columns], axis=1),
        len(coded.baseline_terms),
        bool((coded.baseline[:, 0] == 1).all()),
        between,
        is_between,
        np.ascontiguousarray(background_log_odds(coded).T),
        options.by_subject,
        spec.shared,
        options.additive,
        options.overdispersion,
        law.well_scale,
        law.aberrant,
    )


def kernel_ising(spec: ResponderSpec) -> Ising:
    """The structure of the indicators' prior."""
    options, subsets = spec.options, len(spec.coded.subsets)
    couplings = len(spec.coords["pair"]) if options.pairwise else int("gamma" in spec.dims)
    listed = spec.normalised and options.pairwise
    return new_ising(
        subsets, couplings, pairwise=options.pairwise, hurdle=options.zero_inflated, listed=listed
    )


def kernel_priors(
    spec: ResponderSpec, ising: Ising, released: set[str]
) -> tuple[Priors, list[str]]:
    """The priors' constants, and the variables whose priors the kernels have an update for."""
    subsets, baseline = len(spec.coded.subsets), len(spec.coded.baseline_terms)
    shape, size = (subsets, baseline + len(spec.coded.response_terms)), ising.moments.size
    out = Priors(
        np.zeros(shape[1], bool),
        np.zeros(shape),
        np.zeros(shape),
        np.full(shape, -np.inf),
        covariance_prior(spec.covariance, released),
        np.zeros(size, bool),
        np.zeros(size),
        np.zeros(size),
        np.zeros(size),
        np.ones(2),
        np.zeros(2, bool),
        np.zeros((2, subsets)),
        np.zeros((2, subsets)),
    )
    columns = {"beta": slice(0, baseline), "tau": slice(baseline, None)}
    ising_places = {"eta": slice(0, subsets), "gamma": slice(subsets, -1)}
    scales = {"spread": SPREAD, "sigma": NOISE}
    owned = covariance_variables(spec.covariance) if out.covariance.free else []
    for name, prior in spec.priors.items():
        if name in released:
            continue
        if name in columns and (normal := prior.as_normal()):
            out.coefficient_free[columns[name]] = True
            out.coefficient_mean[:, columns[name]] = normal[0]
            out.coefficient_precision[:, columns[name]] = normal[1] ** -2.0
            out.coefficient_lower[:, columns[name]] = normal[2]
        elif name in ising_places and prior.family in ("Normal", "Laplace"):
            out.ising_free[ising_places[name]] = True
            out.ising_mean[ising_places[name]] = prior.full("mu")
            out.ising_precision[ising_places[name]] = prior.full("sigma", np.inf) ** -2.0
            out.ising_rate[ising_places[name]] = 1.0 / prior.full("b", np.inf)
        elif name == "pi" and prior.family == "Beta":
            out.ising_free[-1] = True
            out.pi_counts[:] = prior.full("alpha"), prior.full("beta")
        elif name in scales and prior.family == "LogNormal":
            out.scale_free[scales[name]] = True
            out.scale_mean[scales[name]] = prior.full("mu")
            out.scale_precision[scales[name]] = prior.full("sigma") ** -2.0
        else:
            continue
        owned.append(name)
    return out, owned
