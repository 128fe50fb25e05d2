"""What the core needs to know about trial models: their methods, result and report."""

from functools import partial

from ppl_mix.families import Family, Methods
from ppl_mix.trial.model import TrialModel
from ppl_mix.trial.nuts import summed_trial
from ppl_mix.trial.report import trial_section, trial_tables
from ppl_mix.trial.result import TrialFit, finish
from ppl_mix.trial.sampler import TrialEngine


def _methods(model: TrialModel, released: set[str]) -> Methods:
    no_maximum = "the rates of a weak antigen need their priors, so there is no useful maximum"
    return {
        "gibbs": lambda: TrialEngine(model.spec, released),
        "nuts": partial(summed_trial, model.spec),
        "sem": no_maximum,
        "mcem": no_maximum,
    }


FAMILY = Family(_methods, TrialFit, trial_section, finish, trial_tables)
