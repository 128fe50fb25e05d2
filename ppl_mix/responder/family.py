"""What the core needs to know about responder models: their methods, result and report."""

from ppl_mix.families import Family
from ppl_mix.lazy import function
from ppl_mix.responder.joint_draws import upgrade
from ppl_mix.responder.result import ResponderFit, finish

FAMILY = Family(
    function("ppl_mix.responder.methods.methods"),
    ResponderFit,
    function("ppl_mix.responder.report.responder_section"),
    finish,
    function("ppl_mix.responder.report.responder_tables"),
    upgrade,
)
