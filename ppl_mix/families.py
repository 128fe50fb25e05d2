"""How the core reaches a model family without knowing it.

A family is a package, such as ``ppl_mix.responder``, whose module ``family`` defines one
:class:`Family` called ``FAMILY``. Models and fits carry the package's name, so the core needs no
list of families, and adding one changes no file here. Loading a saved fit imports ``family``, so
that module leaves its samplers and its plots to be imported when they are called.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar

from ppl_mix.errors import InputError

# For each method, a function of its options that makes a sampler's engine, an EM problem or a graph
# for NUTS. A method that does not apply to the model has the reason in its place.
Methods = dict[str, Callable[..., Any] | str]


class Family(ABC):
    """All that the core needs to know about one kind of model."""

    result: ClassVar[Any]  # the subclass of ``Fit`` that its methods return

    @abstractmethod
    def methods(self, model: Any, released: set[str]) -> Methods:
        """List the methods for a model. The user's additions to its graph depend on `released`."""

    def default_method(self, model: Any, options: dict[str, Any]) -> str:
        """Name the method to use if the user did not, given the options of ``fit``."""
        return "gibbs"

    @abstractmethod
    def finish(self, fit: Any, model: Any) -> None:
        """Give a new fit all that it needs in order to be saved and read without the model."""

    def upgrade(self, fit: Any, version: int) -> None:
        """Convert a fit that was saved in an older format."""
        return

    def section(self, fit: Any, choices: Any) -> Any:
        """Make the fit's part of the report. That of a whole trial is made by `ppl_mix.study`."""
        raise NotImplementedError

    def tables(self, fit: Any, choices: Any) -> dict[str, Any]:
        """Make the tables that ``ppl-mix fit`` writes."""
        return {}

    @abstractmethod
    def check(self, fit: Any, rng: Any) -> Any:
        """Compare a fit's data with replicates of them, for ``Fit.diagnose``."""

    @abstractmethod
    def pointwise(self, fit: Any, by: Any, rng: Any) -> dict[str, Any]:
        """Give ArviZ's groups of the draws, their replicates and their log-likelihoods."""

    @abstractmethod
    def priors(self, model: Any, groups: dict[str, Any], rng: Any) -> dict[str, Any]:
        """Give ArviZ's groups of the prior, its replicates, and the log priors of those draws."""

    def anova(self, fits: list[Any]) -> Any:
        """Test maximum-likelihood fits, from the smallest model up."""
        raise InputError("anova is for the fits of a MixedModel, or of a pm.Model of your own.")


@cache
def family_named(name: str) -> Family:
    """Return the family in the package ``ppl_mix.<name>``."""
    # The name may come from a saved file, which must not be able to import anything else.
    home = Path(__file__).parent
    if name not in {".".join(x.parent.relative_to(home).parts) for x in home.rglob("family.py")}:
        raise InputError(f"This ppl_mix has no model family {name!r}. A newer release may have it.")
    return import_module(f"ppl_mix.{name}.family").FAMILY
