"""What the core needs to know about plain PyMC graphs: their methods, result and report."""

from functools import partial

from ppl_mix.families import Family
from ppl_mix.generic.anova import graph_anova
from ppl_mix.generic.result import GraphFit, finish
from ppl_mix.lazy import function
from ppl_mix.report.estimates import estimates_section

FAMILY = Family(
    function("ppl_mix.generic.methods.methods"),
    GraphFit,
    partial(estimates_section, kind="A PyMC model"),
    finish,
    default_method=function("ppl_mix.generic.methods.default_method"),
    anova=graph_anova,
)
