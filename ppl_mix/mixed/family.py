"""What the core needs to know about mixed models: their methods, result and report."""

from typing import Any

from ppl_mix.families import Family, Methods
from ppl_mix.mixed.result import MixedFit
from ppl_mix.mixed.stored import finish


class _Mixed(Family):
    result = MixedFit

    def methods(self, model: Any, released: set[str]) -> Methods:
        from ppl_mix.mixed.methods import methods

        return methods(model, released)

    def finish(self, fit: Any, model: Any) -> None:
        finish(fit, model)

    def anova(self, fits: list[Any]) -> Any:
        from ppl_mix.mixed.anova import mixed_anova

        return mixed_anova(fits)

    def section(self, fit: Any, choices: Any) -> Any:
        from ppl_mix.mixed.report import mixed_section

        return mixed_section(fit, choices)

    def tables(self, fit: Any, choices: Any) -> dict[str, Any]:
        from ppl_mix.mixed.report import mixed_tables

        return mixed_tables(fit, choices)

    def check(self, fit: Any, rng: Any) -> Any:
        from ppl_mix.mixed.checks import check

        return check(fit, rng)

    def pointwise(self, fit: Any, by: Any, rng: Any) -> dict[str, Any]:
        from ppl_mix.mixed.pointwise import pointwise

        return pointwise(fit, by, rng)

    def priors(self, model: Any, groups: dict[str, Any], rng: Any) -> dict[str, Any]:
        from ppl_mix.mixed.pointwise import priors

        return priors(model, groups, rng)


FAMILY = _Mixed()
