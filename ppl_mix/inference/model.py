"""The base class of the models that this package defines."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

from ppl_mix.errors import InputError
from ppl_mix.families import Family, family_named
from ppl_mix.lazy import Graph, pm
from ppl_mix.steps.engine import entangled


class Model(ABC):
    """A model stated as plain data, ``spec``, whose PyMC graph is built on first use.

    A subclass names the package that holds its family in ``family_name``.
    """

    family_name: str
    latent_names: tuple[str, ...] = ()  # of the variables with values for each subject
    spec: Any
    notes: Sequence[str] = ()  # warnings about the data, which every fit repeats

    @abstractmethod
    def _build_graph(self) -> Graph:
        """Build the graph from ``spec``."""

    @cached_property
    def graph(self) -> Graph:
        """The model as a PyMC graph, which PyMC's own tools accept."""
        graph = self._build_graph()
        self.own_variables = set(graph.named_vars)  # all others are the user's additions
        return graph


def family_of(model: Any) -> Family:
    """Return the family of one of our models, or that of plain PyMC graphs."""
    if not (isinstance(model, Model) or isinstance(model, pm.Model)):  # noqa: SIM101
        raise InputError(
            f"Cannot fit a {type(model).__name__}. Give one of this package's models, such as a "
            "ResponderModel or a MixedModel, or a pymc.Model."
        )
    return family_named(model.family_name if isinstance(model, Model) else "generic")


def graph_of(model: Any) -> Graph:
    """Return the graph of one of our models. A plain graph is returned as it is."""
    return model.graph if isinstance(model, Model) else model


def has_graph(model: Any) -> bool:
    """Tell whether the graph exists already. If it does not, the user has added nothing to it."""
    return not isinstance(model, Model) or "graph" in vars(model)


def released_variables(model: Any) -> set[str]:
    """Name the variables that the user's additions to a model's graph depend on."""
    if not isinstance(model, Model) or not has_graph(model):
        return set()
    return entangled(model.graph, model.own_variables)
