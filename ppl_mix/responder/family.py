"""What the core needs to know about responder models: their methods, result and report."""

from typing import Any

from ppl_mix.families import Family, Methods
from ppl_mix.responder.joint_draws import upgrade
from ppl_mix.responder.result import ResponderFit, finish


class _Responder(Family):
    result = ResponderFit

    def methods(self, model: Any, released: set[str]) -> Methods:
        from ppl_mix.responder.methods import methods

        return methods(model, released)

    def finish(self, fit: Any, model: Any) -> None:
        finish(fit, model)

    def upgrade(self, fit: Any, version: int) -> None:
        upgrade(fit, version)

    def section(self, fit: Any, choices: Any) -> Any:
        from ppl_mix.responder.report import responder_section

        return responder_section(fit, choices)

    def tables(self, fit: Any, choices: Any) -> dict[str, Any]:
        from ppl_mix.responder.report import responder_tables

        return responder_tables(fit, choices)

    def check(self, fit: Any, rng: Any) -> Any:
        from ppl_mix.responder.checks import check

        return check(fit, rng)

    def pointwise(self, fit: Any, by: Any, rng: Any) -> dict[str, Any]:
        from ppl_mix.responder.checks import pointwise

        return pointwise(fit, by, rng)

    def priors(self, model: Any, groups: dict[str, Any], rng: Any) -> dict[str, Any]:
        from ppl_mix.responder.checks import priors

        return priors(model, groups, rng)


FAMILY = _Responder()
