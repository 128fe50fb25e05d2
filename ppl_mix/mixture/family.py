"""What the core needs to know about finite mixtures: their methods, result and report."""

from functools import partial

from ppl_mix.families import Family, Methods
from ppl_mix.mixture.em import MixtureProblem
from ppl_mix.mixture.model import FiniteMixture
from ppl_mix.mixture.report import mixture_section
from ppl_mix.mixture.result import MixtureFit, finish
from ppl_mix.mixture.sampler import MixtureEngine
from ppl_mix.steps.summed import Summed


def _methods(model: FiniteMixture, released: set[str]) -> Methods:
    spec = model.spec
    gibbs = partial(MixtureEngine, spec, released, imputations=1)
    return {
        "gibbs": lambda: gibbs(),
        "da": partial(MixtureEngine, spec, released),
        "em": partial(MixtureProblem, spec, True),
        "mcem": partial(MixtureProblem, spec, False),
        "nuts": lambda: Summed(model.graph, gibbs),  # the graph has the labels summed out already
    }


FAMILY = Family(_methods, MixtureFit, mixture_section, finish)
