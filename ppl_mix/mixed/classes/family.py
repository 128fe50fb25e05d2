"""What the core needs to know about latent classes: their methods, result and report."""

from typing import Any

from ppl_mix.families import Family, Methods
from ppl_mix.mixed.classes.result import LatentClassFit
from ppl_mix.mixed.classes.stored import finish


class _Classes(Family):
    result = LatentClassFit

    def methods(self, model: Any, released: set[str]) -> Methods:
        from ppl_mix.mixed.classes.methods import methods

        return methods(model, released)

    def finish(self, fit: Any, model: Any) -> None:
        finish(fit, model)

    def anova(self, fits: list[Any]) -> Any:
        from ppl_mix.mixed.classes.choice import class_anova

        return class_anova(fits)

    def section(self, fit: Any, choices: Any) -> Any:
        from ppl_mix.mixed.classes.report import class_section

        return class_section(fit, choices)

    def tables(self, fit: Any, choices: Any) -> dict[str, Any]:
        from ppl_mix.mixed.classes.report import class_tables

        return class_tables(fit, choices)

    def check(self, fit: Any, rng: Any) -> Any:
        from ppl_mix.mixed.classes.checks import check

        return check(fit, rng)

    def pointwise(self, fit: Any, by: Any, rng: Any) -> dict[str, Any]:
        from ppl_mix.mixed.classes.checks import pointwise

        return pointwise(fit, by, rng)

    def priors(self, model: Any, groups: dict[str, Any], rng: Any) -> dict[str, Any]:
        from ppl_mix.mixed.classes.checks import priors

        return priors(model, groups, rng)


FAMILY = _Classes()
