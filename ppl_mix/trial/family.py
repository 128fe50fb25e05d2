"""What the core needs to know about trial models: their methods and their result."""

from ppl_mix.families import Family
from ppl_mix.lazy import function
from ppl_mix.trial.format_2 import upgrade
from ppl_mix.trial.result import TrialFit

FAMILY = Family(
    function("ppl_mix.trial.methods.methods"),
    TrialFit,
    None,
    function("ppl_mix.trial.finishing.finish"),
    upgrade=upgrade,
)
