"""What the core needs to know about plain PyMC graphs: their methods, result and report."""

from typing import Any

from ppl_mix.families import Family, Methods
from ppl_mix.generic.anova import graph_anova
from ppl_mix.generic.result import GraphFit, finish
from ppl_mix.report.estimates import estimates_section


class _Generic(Family):
    result = GraphFit

    def methods(self, model: Any, released: set[str]) -> Methods:
        from ppl_mix.generic.methods import methods

        return methods(model, released)

    def default_method(self, model: Any, options: dict[str, Any]) -> str:
        from ppl_mix.generic.methods import default_method

        return default_method(model, options)

    def finish(self, fit: Any, model: Any) -> None:
        finish(fit, model)

    def section(self, fit: Any, choices: Any) -> Any:
        return estimates_section(fit, choices, kind="A PyMC model")

    def anova(self, fits: list[Any]) -> Any:
        return graph_anova(fits)

    def check(self, fit: Any, rng: Any) -> Any:
        from ppl_mix.generic.checks import check

        return check(fit, rng)

    def pointwise(self, fit: Any, by: Any, rng: Any) -> dict[str, Any]:
        from ppl_mix.generic.checks import pointwise

        return pointwise(fit, by, rng)

    def priors(self, model: Any, groups: dict[str, Any], rng: Any) -> dict[str, Any]:
        from ppl_mix.generic.checks import priors

        return priors(model, groups, rng)


FAMILY = _Generic()
