"""x"""

from ppl_mix.results.fit import Fit
from ppl_mix.trial import calls


class TrialFit(Fit):
    family_name = "trial"

    def responders(self, fdr=0.05, *, by=None):
        return calls.with_labels(
            self.coded,
            calls.call(self.coded, self.datasets["latent_summary"], fdr, by),
            ["prob", "q_value", "responder", "known_negative"],
        )


def finish(fit, model):
    fit.coded = model.spec.structure.coded
