"""What the core needs to know about finite mixtures: their methods, result and report."""

from typing import Any

from ppl_mix.families import Family, Methods
from ppl_mix.mixture.result import MixtureFit, finish


class _Mixture(Family):
    result = MixtureFit

    def methods(self, model: Any, released: set[str]) -> Methods:
        from ppl_mix.mixture.methods import methods

        return methods(model, released)

    def finish(self, fit: Any, model: Any) -> None:
        finish(fit, model)

    def section(self, fit: Any, choices: Any) -> Any:
        from ppl_mix.mixture.report import mixture_section

        return mixture_section(fit, choices)

    def check(self, fit: Any, rng: Any) -> Any:
        from ppl_mix.mixture.checks import check

        return check(fit, rng)

    def pointwise(self, fit: Any, by: Any, rng: Any) -> dict[str, Any]:
        from ppl_mix.mixture.checks import pointwise

        return pointwise(fit, by, rng)

    def priors(self, model: Any, groups: dict[str, Any], rng: Any) -> dict[str, Any]:
        from ppl_mix.mixture.checks import priors

        return priors(model, groups, rng)


FAMILY = _Mixture()
