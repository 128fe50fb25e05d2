"""What the core needs to know about mixed models: their methods, result and report."""

from functools import partial

from ppl_mix.families import Family, Methods
from ppl_mix.mixed.em.gaussian import GaussianProblem
from ppl_mix.mixed.em.logistic import LogisticProblem
from ppl_mix.mixed.general.engine import GeneralEngine
from ppl_mix.mixed.likelihood.estimates import approximate_maximum, exact_maximum
from ppl_mix.mixed.model import MixedModel
from ppl_mix.mixed.nuts import summed_mixed
from ppl_mix.mixed.report import mixed_section, mixed_tables
from ppl_mix.mixed.result import MixedFit
from ppl_mix.mixed.sampler import GibbsEngine, LogisticEngine, MarginalEngine
from ppl_mix.mixed.stored import finish

_NARROW = "it is only for a {} model with one covariance matrix and no weights"
_USE_ML = ", while 'ml' finds the same maximum for any model"


def _methods(model: MixedModel, released: set[str]) -> Methods:
    spec, outcome = model.spec, model.spec.outcome
    simple = len(spec.data.blocks) == 1 and not spec.data.weighted
    linear, logistic = simple and outcome.normal, simple and outcome.link_name == "logit"
    engine = GibbsEngine if linear else LogisticEngine if logistic else GeneralEngine
    methods: Methods = {
        "gibbs": partial(engine, spec, released),
        "ml": partial(approximate_maximum, spec),
        "reml": "only a Gaussian model has a restricted likelihood",
        "mh": partial(MarginalEngine, spec, released) if linear else _NARROW.format("Gaussian"),
        "em": partial(GaussianProblem, spec) if linear else _NARROW.format("Gaussian") + _USE_ML,
        "mcem": partial(LogisticProblem, spec)
        if logistic
        else _NARROW.format("logistic") + _USE_ML,
        "nuts": partial(summed_mixed, spec, partial(engine, spec, set())),
    }
    if outcome.normal:
        methods |= {name: partial(exact_maximum, spec, name) for name in ("ml", "reml")}
    elif logistic:
        methods["em"] = "a binomial model has no exact E-step"
    return methods


FAMILY = Family(_methods, MixedFit, mixed_section, finish, mixed_tables)
