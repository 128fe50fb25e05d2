"""The methods that can fit a mixed model."""

from functools import partial

from ppl_mix.families import Methods
from ppl_mix.mixed.em.gaussian import GaussianProblem
from ppl_mix.mixed.em.logistic import LogisticProblem
from ppl_mix.mixed.general.engine import GeneralEngine
from ppl_mix.mixed.likelihood.estimates import approximate_maximum, exact_maximum
from ppl_mix.mixed.model import MixedModel
from ppl_mix.mixed.nuts import summed_mixed
from ppl_mix.mixed.outcomes import outcome_named
from ppl_mix.mixed.repeated.engine import RepeatedEngine
from ppl_mix.mixed.sampler import GibbsEngine, MarginalEngine

_NARROW = "it is only for a {} model with one covariance matrix and no weights"
_USE_ML = ", while 'ml' finds the same maximum for any model"


def methods(model: MixedModel, released: set[str]) -> Methods:
    """Offer each method that applies to the model, and say why the others do not."""
    spec, outcome = model.spec, model.spec.outcome
    simple = len(spec.data.blocks) == 1 and not spec.data.weighted
    linear, logistic = simple and outcome.normal, simple and outcome == outcome_named("binomial")
    general = RepeatedEngine if spec.data.repeated else GeneralEngine
    engine = GibbsEngine if linear else general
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
