"""The methods that can fit a responder model."""

from functools import partial

from ppl_mix.distributions.ising import ENUMERATION_LIMIT
from ppl_mix.families import Methods
from ppl_mix.responder.blocks.engine import tuned_engine
from ppl_mix.responder.em.problem import ResponderProblem
from ppl_mix.responder.model import ResponderModel
from ppl_mix.responder.nuts import summed_responder
from ppl_mix.responder.sampler import ResponderEngine


def methods(model: ResponderModel, released: set[str]) -> Methods:
    """Offer each method that applies to the model, and say why the others do not."""
    spec, options = model.spec, model.spec.options
    methods: Methods = {
        "gibbs": lambda: tuned_engine(spec, released),
        "mh": lambda: ResponderEngine(spec, released, classical=True),
        "sem": partial(ResponderProblem, spec, "sem"),
        "mcem": partial(ResponderProblem, spec, "mcem"),
        "nuts": partial(summed_responder, spec),
    }
    coupled = options.coupling != "none" or options.zero_inflated
    if coupled and len(spec.coded.subsets) > ENUMERATION_LIMIT:
        methods["nuts"] = f"each subject has 2^{len(spec.coded.subsets)} states of z to sum out"
    if not options.by_subject or options.additive:
        methods["sem"] = "it needs level='subject' and effect='logit'"
    if not spec.normalised:
        methods["gibbs"] = methods["mh"] = (
            f"free couplings among more than {ENUMERATION_LIMIT} subsets have no normaliser within "
            "reach, as coupling='shared' has"
        )
    return methods
