"""What the core needs to know about mixed models: their methods, result and report."""

from functools import partial

from ppl_mix.families import Family, Methods
from ppl_mix.mixed.em.gaussian import GaussianProblem
from ppl_mix.mixed.em.logistic import LogisticProblem
from ppl_mix.mixed.model import MixedModel
from ppl_mix.mixed.nuts import summed_mixed
from ppl_mix.mixed.report import mixed_section, mixed_tables
from ppl_mix.mixed.result import MixedFit, finish
from ppl_mix.mixed.sampler import GibbsEngine, LogisticEngine, MarginalEngine


def _methods(model: MixedModel, released: set[str]) -> Methods:
    spec = model.spec
    if spec.noise:
        return {
            "gibbs": partial(GibbsEngine, spec, released),
            "mh": partial(MarginalEngine, spec, released),
            "em": partial(GaussianProblem, spec),
            "nuts": partial(summed_mixed, spec),
        }
    return {
        "gibbs": partial(LogisticEngine, spec, released),
        "mcem": partial(LogisticProblem, spec),
        "nuts": partial(summed_mixed, spec),
        "em": "a binomial model has no exact E-step",
    }


FAMILY = Family(_methods, MixedFit, mixed_section, finish, mixed_tables)
