"""The methods that can fit a trial model."""

from functools import partial

from ppl_mix.families import Methods
from ppl_mix.trial.model import TrialModel
from ppl_mix.trial.nuts import summed_trial
from ppl_mix.trial.sampler import TrialEngine


def methods(model: TrialModel, released: set[str]) -> Methods:
    """Offer each method that applies to the model, and say why the others do not."""
    no_maximum = "the rates of a weak antigen need their priors, so there is no useful maximum"
    return {
        "gibbs": lambda: TrialEngine(model.spec, released),
        "nuts": partial(summed_trial, model.spec),
        "sem": no_maximum,
        "mcem": no_maximum,
    }
