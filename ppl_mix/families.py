"""How the core reaches a model family without knowing it.

A family is a package, such as ``ppl_mix.responder``, whose module ``family`` defines one
:class:`Family` called ``FAMILY``. Models and fits carry the package's name, so the core needs no
list of families, and adding one changes no file here. Loading a saved fit imports ``family``, so
that module leaves its samplers and its plots to be imported when they are called.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from ppl_mix.errors import InputError

# For each method, a function of its options that makes a sampler's engine, an EM problem or a graph
# for NUTS. A method that does not apply to the model has the reason in its place.
Methods = dict[str, Callable[..., Any] | str]


@dataclass(frozen=True)
class Family:
    """All that the core needs to know about one kind of model.

    Attributes
    ----------
    methods
        Takes a model, and the names of the variables that the user's additions to its graph
        depend on. Returns the methods that can fit it.
    result
        The subclass of ``Fit`` that these methods return.
    section
        Takes a fit and the reader's choices, and returns the fit's part of the report. A whole
        trial has None, because its report and its tables are those of `ppl_mix.study`.
    finish
        Takes a new fit and its model, and gives the fit all that it needs in order to be saved
        and read without the model.
    tables
        Takes a fit and the reader's choices, and returns the tables that ``ppl-mix fit`` writes.
    upgrade
        Takes a fit that was saved in an older format, with that format's version, and converts it.
    default_method
        Takes a model and the options of ``fit``, and names the method to use if the user did not.
    anova
        Takes maximum-likelihood fits from the smallest model up, and returns their tests.
    """

    methods: Callable[[Any, set[str]], Methods]
    result: Any
    section: Any
    finish: Callable[[Any, Any], None]
    tables: Callable[..., dict[str, Any]] = lambda fit, choices: {}
    upgrade: Callable[[Any, int], None] = lambda fit, version: None
    default_method: Callable[[Any, dict[str, Any]], str] = lambda model, options: "gibbs"
    anova: Callable[[list[Any]], Any] | None = None


@cache
def family_named(name: str) -> Family:
    """Return the family in the package ``ppl_mix.<name>``."""
    # The name may come from a saved file, which must not be able to import anything else.
    if name not in {path.parent.name for path in Path(__file__).parent.glob("*/family.py")}:
        raise InputError(f"This ppl_mix has no model family {name!r}. A newer release may have it.")
    return import_module(f"ppl_mix.{name}.family").FAMILY
