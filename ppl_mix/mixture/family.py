"""What the core needs to know about finite mixtures: their methods, result and report."""

from ppl_mix.families import Family
from ppl_mix.lazy import function
from ppl_mix.mixture.result import MixtureFit, finish

FAMILY = Family(
    function("ppl_mix.mixture.methods.methods"),
    MixtureFit,
    function("ppl_mix.mixture.report.mixture_section"),
    finish,
)
