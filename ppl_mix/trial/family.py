"""What the core needs to know about trial models: their methods, result and report."""

from ppl_mix.families import Family
from ppl_mix.lazy import function
from ppl_mix.trial.format_2 import upgrade
from ppl_mix.trial.result import TrialFit

FAMILY = Family(
    function("ppl_mix.trial.methods.methods"),
    TrialFit,
    function("ppl_mix.trial.report.trial_section"),
    function("ppl_mix.trial.finishing.finish"),
    function("ppl_mix.trial.report.trial_tables"),
    upgrade,
)
