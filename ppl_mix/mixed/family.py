"""What the core needs to know about mixed models: their methods, result and report."""

from ppl_mix.families import Family
from ppl_mix.lazy import function
from ppl_mix.mixed.result import MixedFit
from ppl_mix.mixed.stored import finish

FAMILY = Family(
    function("ppl_mix.mixed.methods.methods"),
    MixedFit,
    function("ppl_mix.mixed.report.mixed_section"),
    finish,
    function("ppl_mix.mixed.report.mixed_tables"),
    anova=function("ppl_mix.mixed.anova.mixed_anova"),
)
