"""What the core needs to know about trial models: their methods and their result."""

from typing import Any

from ppl_mix.families import Family, Methods
from ppl_mix.trial.format_2 import upgrade
from ppl_mix.trial.result import TrialFit


class _Trial(Family):
    result = TrialFit

    def methods(self, model: Any, released: set[str]) -> Methods:
        from ppl_mix.trial.methods import methods

        return methods(model, released)

    def finish(self, fit: Any, model: Any) -> None:
        from ppl_mix.trial.finishing import finish

        finish(fit, model)

    def upgrade(self, fit: Any, version: int) -> None:
        upgrade(fit, version)

    def check(self, fit: Any, rng: Any) -> Any:
        from ppl_mix.trial.replicates import check

        return check(fit, rng)

    def pointwise(self, fit: Any, by: Any, rng: Any) -> dict[str, Any]:
        from ppl_mix.trial.pointwise import pointwise

        return pointwise(fit, by, rng)

    def priors(self, model: Any, groups: dict[str, Any], rng: Any) -> dict[str, Any]:
        from ppl_mix.trial.replicates import priors

        return priors(model, groups, rng)


FAMILY = _Trial()
