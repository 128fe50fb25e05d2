"""The methods that can fit a finite mixture model."""

from functools import partial

from ppl_mix.families import Methods
from ppl_mix.mixture.em import MixtureProblem
from ppl_mix.mixture.model import FiniteMixture
from ppl_mix.mixture.sampler import MixtureEngine
from ppl_mix.steps.summed import Summed


def methods(model: FiniteMixture, released: set[str]) -> Methods:
    """Offer each method that applies to the model, and say why the others do not."""
    spec = model.spec
    gibbs = partial(MixtureEngine, spec, released, imputations=1)
    return {
        "gibbs": lambda: gibbs(),
        "da": partial(MixtureEngine, spec, released),
        "em": partial(MixtureProblem, spec, True),
        "mcem": partial(MixtureProblem, spec, False),
        "nuts": lambda: Summed(model.graph, gibbs),  # the graph has the labels summed out already
    }
