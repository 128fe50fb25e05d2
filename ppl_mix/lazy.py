"""Stand-ins for other people's modules that are slow to import, which import them at first use.

PyMC, ArviZ and their dependencies take longer to load than most fits take to run, and reading a
file, loading a fit or running our own samplers needs few of them. A module of our own that is
slow to import is imported in the function that uses it, where mypy and import-linter see it.
"""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymc import Model as Graph
else:
    Graph = Any

__all__ = ["Graph", "function", "graph_replace", "module", "pm", "pt", "pytensor", "traversal"]


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        # Tools that inspect a module's contents ask each of them for such names.
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


def module(name: str) -> Any:
    """Make a stand-in for a module."""
    return _Module(name)


def function(path: str) -> Callable[..., Any]:
    """Make a stand-in for a function, given as ``package.module.name``."""
    home, _, name = path.rpartition(".")
    return lambda *given, **named: getattr(import_module(home), name)(*given, **named)


pm, pytensor, pt = module("pymc"), module("pytensor"), module("pytensor.tensor")
traversal = module("pytensor.graph.traversal")
graph_replace = function("pytensor.graph.replace.graph_replace")
