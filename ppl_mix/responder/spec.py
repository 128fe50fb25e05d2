"""A responder model as plain data: its table, options and priors, with their defaults."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ppl_mix.assay import screening
from ppl_mix.data.formulas.design import INTERCEPT
from ppl_mix.distributions.covariance import CovarianceBlock
from ppl_mix.distributions.ising import ENUMERATION_LIMIT
from ppl_mix.distributions.priors import Prior, check_names, default
from ppl_mix.errors import InputError, check_choice
from ppl_mix.noise.laws import WellLaw
from ppl_mix.responder.coding import CodedCounts
from ppl_mix.responder.well_noise import learn_wells

_SUBJECTS_FOR_EACH_CORRELATED_SUBSET = 3


@dataclass(frozen=True)
class Options:
    """The switches of the model. `chosen` names those that were set from the table's shape."""

    level: str
    random: str
    coupling: str
    effect: str
    overdispersion: bool
    zero_inflated: bool
    screen: bool
    chosen: tuple[str, ...]
    well_effect: bool = False

    @property
    def additive(self) -> bool:
        """Whether a response adds cells."""
        return self.effect == "additive"

    @property
    def by_subject(self) -> bool:
        """Whether a subject has one indicator."""
        return self.level == "subject"

    @property
    def pairwise(self) -> bool:
        """Whether each pair of subsets has a coupling of its own."""
        return self.coupling in ("full", "sparse")


def choose_options(
    coded: CodedCounts,
    level: str,
    random: str | None,
    coupling: str | None,
    effect: str,
    overdispersion: bool,
    zero_inflated: bool | None,
    screen: bool,
    well_effect: bool | None,
) -> Options:
    """Check the options, and fill in those left open."""
    check_choice("level", level, ["subset", "subject"])
    check_choice("random", random, ["correlated", "independent", "shared", None])
    check_choice("coupling", coupling, ["full", "sparse", "shared", "none", None])
    check_choice("effect", effect, ["additive", "logit"])
    check_choice("overdispersion", overdispersion, [True, False])
    check_choice("zero_inflated", zero_inflated, [True, False, None])
    check_choice("well_effect", well_effect, [True, False, None])
    subjects, subsets = coded.shape
    if level == "subject" and (coupling not in (None, "none") or zero_inflated):
        raise InputError(
            "coupling and zero_inflated need level='subset': with level='subject' all of a "
            "subject's subsets respond together."
        )
    given = {"random": random, "coupling": coupling, "zero_inflated": zero_inflated}
    few = subsets <= min(ENUMERATION_LIMIT, subjects / _SUBJECTS_FOR_EACH_CORRELATED_SUBSET)
    unlisted = coupling in ("full", "sparse") and subsets > ENUMERATION_LIMIT
    if zero_inflated and unlisted:
        raise InputError(
            f"zero_inflated needs coupling='shared' or 'none' for over {ENUMERATION_LIMIT} subsets."
        )
    additive = effect == "additive"
    single = level == "subject" or subsets == 1
    shares_noise = additive and overdispersion and not single
    if well_effect and not shares_noise:
        raise InputError(
            "well_effect needs several subsets, level='subset', effect='additive' and "
            "overdispersion=True."
        )
    return Options(
        level,
        random or ("correlated" if few else "independent"),
        "none" if single else coupling or ("full" if few and not additive else "shared"),
        effect,
        overdispersion,
        not single and (additive and not unlisted if zero_inflated is None else zero_inflated),
        screen,
        tuple(name for name, value in given.items() if value is None),
        shares_noise if well_effect is None else well_effect,
    )


def _coefficient_sd(matrix: np.ndarray, typical: float) -> np.ndarray:
    """A prior SD under which the usual range of each column has an effect of `typical` size."""
    spread = 2.0 * matrix.std(axis=0)
    ends = ((matrix == matrix.min(axis=0)) | (matrix == matrix.max(axis=0))).all(axis=0)
    indicator = ends & np.isclose(np.ptp(matrix, axis=0), 1.0)
    return typical / np.where(indicator | (np.ptp(matrix, axis=0) == 0), 1.0, spread)


def _default_beta(coded: CodedCounts) -> Any:
    x = coded.baseline
    if coded.baseline_terms[0] != INTERCEPT:
        return default(
            "Normal", mu=0.0, sigma=10.0 / np.sqrt((x**2).sum(axis=0) / (x != 0).sum(axis=0))
        )
    sd = _coefficient_sd(x, 2.5)
    # The intercept is the log odds where all columns are zero, which may be far from the data.
    sd[0] = np.sqrt(5.0**2 + ((sd * x.mean(axis=0))[1:] ** 2).sum())
    return default("Normal", mu=np.r_[-6.0, np.zeros(len(sd) - 1)], sigma=sd)


def detection_limits(coded: CodedCounts) -> np.ndarray:
    """Find, for each subset, the log odds of the smallest response that the assay can see."""
    return screening.detection_limits(
        *screening.typical_wells(*coded.pooled(0), coded.pooled(1)[1])
    )


def _default_tau(coded: CodedCounts, options: Options) -> Any:
    main = np.array(coded.response_terms) == "stimulated"
    stimulated, control = (coded.response[coded.stimulated == k] for k in (1, 0))
    # The zeros that a column has in every control are no part of its range.
    sd = np.where(
        control.any(axis=0), _coefficient_sd(coded.response, 1.0), _coefficient_sd(stimulated, 1.0)
    )
    centre = stimulated.mean(axis=0)
    sd[main] = np.sqrt(1.0 + ((sd * centre)[~main] ** 2).sum())
    if not options.additive:
        return default("Normal", mu=1.0 * main, sigma=sd)
    # If the typical response could sink out of sight, z would mean nothing where nobody responds.
    limit = detection_limits(coded)[:, None]
    lower = np.where(main, limit, -np.inf)
    return default(
        "TruncatedNormal", mu=main * (limit + 1.0), sigma=np.where(main, sd + 0.5, sd), lower=lower
    )


def _positive_tau(prior: Prior, main: np.ndarray) -> Prior:
    """Cut a normal prior off where z = 1 would stop meaning a response."""
    if (normal := prior.as_normal()) is None:
        return prior
    mean, sd, lower = normal
    lower = np.maximum(lower, np.where(main, 0.0, -np.inf))
    return Prior("tau", default("TruncatedNormal", mu=mean, sigma=sd, lower=lower), prior.shape)


def declare_priors(
    coded: CodedCounts, options: Options, priors: Mapping[str, Any] | None
) -> tuple[dict[str, Prior], CovarianceBlock]:
    """The user's priors, and the defaults for the other variables."""
    subsets = len(coded.subsets)
    defaults: dict[str, tuple[Any, tuple[int, ...]]] = {
        "beta": (_default_beta(coded), (subsets, len(coded.baseline_terms))),
        "tau": (_default_tau(coded, options), (subsets, len(coded.response_terms))),
    }
    if options.additive:
        defaults["spread"] = default("LogNormal", mu=0.0, sigma=0.3), (subsets,)
    if options.overdispersion:
        defaults["sigma"] = default("LogNormal", mu=np.log(0.25), sigma=0.5), (subsets,)
    if options.by_subject or options.zero_inflated:
        defaults["pi"] = default("Beta", alpha=1.0, beta=1.0), ()
    if not options.by_subject and (subsets <= ENUMERATION_LIMIT or not options.pairwise):
        # Alone, a subset has no others to show who does not respond. Faint responses can then stand
        # in for the non-responders, and a narrower prior keeps the prevalence from running to one.
        alone = subsets == 1 and options.additive
        defaults["eta"] = default("Normal", mu=-1.5, sigma=0.8 if alone else 1.5), (subsets,)
        pairs = (subsets * (subsets - 1) // 2,)
        if options.coupling == "shared":
            # A subset feels the sum over all the others, so the prior narrows as they multiply.
            defaults["gamma"] = default("Normal", mu=0.0, sigma=1.5 / (subsets - 1)), ()
        elif options.coupling == "full":
            defaults["gamma"] = default("Normal", mu=0.0, sigma=1.0), pairs
        elif options.coupling == "sparse":
            defaults["gamma"] = default("Laplace", mu=0.0, b=0.4), pairs
    given = check_names(priors, [*defaults, "Sigma"])
    declared = {
        name: Prior(name, given.get(name, usual), shape)
        for name, (usual, shape) in defaults.items()
    }
    if not options.additive:
        main = np.array(coded.response_terms) == "stimulated"
        declared["tau"] = _positive_tau(declared["tau"], main)
    typical = np.ones(1 if options.random == "shared" else subsets)
    correlated = options.random == "correlated"
    return declared, CovarianceBlock.declare(typical, correlated, given.get("Sigma"))


@dataclass(frozen=True)
class ResponderSpec:
    """A responder model as plain data, from which its graph, kernels and results are built."""

    coded: CodedCounts
    options: Options
    priors: dict[str, Prior]
    covariance: CovarianceBlock
    known_wells: WellLaw | None = None  # where it was learned earlier

    @cached_property
    def well_law(self) -> WellLaw | None:
        """The law of w, the effect that a well's subsets share, if the model has that."""
        return (self.known_wells or learn_wells(self.coded)) if self.options.well_effect else None

    @property
    def latent(self) -> list[str]:
        """The variables that have values for each subject."""
        return (
            ["u", "z"]
            + (["size"] if self.options.additive else [])
            + (["w"] if self.options.well_effect else [])
        )

    @property
    def shared(self) -> bool:
        """Whether several subsets have one random effect."""
        return self.options.random == "shared" and len(self.coded.subsets) > 1

    @property
    def normalised(self) -> bool:
        """False for free couplings among so many subsets that their normaliser is out of reach."""
        return not self.options.pairwise or len(self.coded.subsets) <= ENUMERATION_LIMIT

    @property
    def main_term(self) -> int:
        """The column of tau that belongs to ``stimulated``."""
        return self.coded.response_terms.index("stimulated")

    @cached_property
    def coords(self) -> dict[str, list[Any]]:
        """The labels of each dimension."""
        coded, effect = self.coded, self.dims["Sigma"][0]
        coords: dict[str, list[Any]] = {
            "subject": coded.subjects,
            "subset": coded.subsets,
            "term": coded.baseline_terms,
            "response_term": coded.response_terms,
        }
        coords[effect] = coords[f"{effect}2"] = ["shared"] if self.shared else coded.subsets
        if self.options.well_effect:
            coords["well"] = list(range(coded.wells))
        if self.options.pairwise:
            coords["pair"] = [f"{a}:{b}" for a, b in itertools.combinations(coded.subsets, 2)]
        return coords

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each population parameter, in the order of a summary."""
        options, effect = self.options, "effect" if self.shared else "subset"
        every: dict[str, tuple[bool, tuple[str, ...]]] = {
            "beta": (True, ("subset", "term")),
            "tau": (True, ("subset", "response_term")),
            "Sigma": (True, (effect, f"{effect}2")),
            "spread": (options.additive, ("subset",)),
            "sigma": (options.overdispersion, ("subset",)),
            "eta": (not options.by_subject, ("subset",)),
            "gamma": (options.coupling != "none", ("pair",) if options.pairwise else ()),
            "pi": (options.by_subject or options.zero_inflated, ()),
        }
        return {name: dims for name, (present, dims) in every.items() if present}

    @cached_property
    def _centres(self) -> tuple[np.ndarray, np.ndarray]:
        coded = self.coded
        return coded.baseline.mean(axis=0), coded.response[coded.stimulated == 1].mean(axis=0)

    def mean_baseline(self, beta: Any) -> Any:
        """The mean of u, which is nu plus the average of X beta: the centred form."""
        levels = (beta * self._centres[0]).sum(axis=-1)
        return levels.mean(axis=-1, keepdims=True) if self.shared else levels

    def mean_size(self, tau: Any) -> Any:
        """The mean log odds of an additive response, at the average of T."""
        return (tau * self._centres[1]).sum(axis=-1)
