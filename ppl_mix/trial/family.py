"""What the core needs to know about trial models: their methods, result and report."""

from ppl_mix.families import Family
from ppl_mix.lazy import function
from ppl_mix.trial.result import TrialFit, finish

FAMILY = Family(
    function("ppl_mix.trial.methods.methods"),
    TrialFit,
    function("ppl_mix.trial.report.trial_section"),
    finish,
    function("ppl_mix.trial.report.trial_tables"),
)
