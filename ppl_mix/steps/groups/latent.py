"""What the data say of the latent variables: moments of the continuous, chances of the discrete."""

from collections.abc import Sequence

import numpy as np

from ppl_mix.numerics.random import new_stream
from ppl_mix.steps.engine import Labelled, Values
from ppl_mix.steps.groups.likelihood import Evaluation, Likelihood
from ppl_mix.steps.groups.rules import random_rules, rule_size
from ppl_mix.steps.groups.structure import Structure
from ppl_mix.steps.tape.dependence import carried

_MOST_NODES, _MOST_ENTRIES = 2 * 10**6, 10**7
_CANDIDATES = 256  # for each term, from which its effects are drawn
_ONE_BLOCK = 10**6  # numbers that are handled at a time
_GAP = 8  # between the draws whose probabilities are averaged


class Tally:
    """Weighted sums of the latent variables' values."""

    def __init__(self, structure: Structure) -> None:
        self._variables = {name: structure.recorded.variables[name] for name in structure.latent}
        self._sums = {name: np.zeros((3, x.values.size)) for name, x in self._variables.items()}
        # A discrete variable has the weights [element, value] from its least value on.
        self._least: dict[str, int] = {}
        self._counts: dict[str, np.ndarray] = {}
        tape = structure.recorded.tape
        for name, each in self._variables.items():
            if each.is_label and each.inputs.size:
                self._least[name] = least = int(tape.low[each.inputs].min())
                width = int(tape.high[each.inputs].max()) - least + 1
                self._counts[name] = np.zeros((each.inputs.size, width))

    def _cover(self, name: str, least: int, most: int) -> None:
        old = self._least.setdefault(name, least)
        counts = self._counts.setdefault(name, np.zeros((self._variables[name].inputs.size, 0)))
        margins = max(old - least, 0), max(most + 1 - old - counts.shape[1], 0)
        if any(margins):
            self._least[name], self._counts[name] = (
                min(old, least),
                np.pad(counts, [(0, 0), margins]),
            )

    def add(self, values: Values, weights: Values | None = None) -> None:
        """Add rows of values, with a weight for each entry."""
        for name in self._variables.keys() & values.keys():
            each, x = self._variables[name], values[name].reshape(len(values[name]), -1)
            weight = None if weights is None else weights[name].reshape(x.shape)
            weighted = x if weight is None else weight * x
            self._sums[name][0] += len(x) if weight is None else weight.sum(axis=0)
            self._sums[name][1:] += weighted.sum(axis=0), np.einsum("ij,ij->j", weighted, x)
            if each.discrete and x.size:
                self._cover(name, int(x.min()), int(x.max()))
                counts = self._counts[name]
                places = (
                    x.astype(int) - self._least[name] + counts.shape[1] * np.arange(len(counts))
                )
                np.add.at(counts.ravel(), places.ravel(), 1.0 if weight is None else weight.ravel())

    def summary(
        self, dims: dict[str, tuple[str, ...]], coords: dict, peers: Sequence["Tally"] = ()
    ) -> Labelled:
        """Give the averages. Discrete values get `coords` that cover the `peers`' values too."""
        found: Labelled = {}
        for name, each in self._variables.items():
            weight, shape = np.maximum(self._sums[name][0], 1e-300), each.values.shape
            if not each.discrete:
                mean, square = (self._sums[name][1:] / weight).reshape(2, *shape)
                found[f"{name}_mean"], found[f"{name}_square"] = (
                    (dims[name], mean),
                    (dims[name], square),
                )
            elif name in self._counts:
                for values in (peer.values(name) for peer in peers):
                    self._cover(name, values.start, values.stop - 1)
                coords[f"{name}_value"] = list(self.values(name))
                chances = (self._counts[name] / weight[:, None]).reshape(*shape, -1)
                found[f"{name}_probability"] = (*dims[name], f"{name}_value"), chances
        return found

    def values(self, name: str) -> range:
        """The values of a discrete variable that are covered."""
        return range(self._least[name], self._least[name] + self._counts[name].shape[1])


def _add_summed_labels(
    tally: Tally, structure: Structure, inputs: np.ndarray, shares: np.ndarray | None = None
) -> None:
    """Add the labels' probabilities given each row of `inputs`, by any `shares` [row, group]."""
    assert structure.elimination
    whole, weights = structure.whole, np.ones(inputs.shape)
    if shares is not None:
        # A label has the weight of its group's effects.
        group, j = np.nonzero(whole.layout.labels >= 0)
        own = structure.group_of(whole.layout.effects[group, 0])
        weights[:, whole.layout.labels[group, j]] = shares[:, own]
    found = list(structure.elimination.probabilities(inputs))
    most = max(values.size for _, values, _ in found)
    labels, chances = np.zeros((2, most, inputs.shape[1]))
    for cells, values, given in found:
        labels[:, cells] = np.resize(values, most)[:, None]
        chances[: values.size, cells] = np.einsum("rg,rgv->vg", weights[:, cells], given)
    names = [name for name in whole.latent if name not in structure.latent]
    used = whole.recorded.inputs(names)
    tally.add(*(whole.named(names, x[:, used], float) for x in (labels, chances)))


class SummedTally(Tally):
    """Averages the labels' probabilities given some of the draws, where no effects are left.

    They vary so much less than the labels do, that a part of the draws gives the smaller error.
    """

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self._marginal, self._seen = structure.marginal, 0
        self._waiting: list[np.ndarray] = []

    def add_parameters(self, thetas: np.ndarray) -> None:
        """Add a chain's next draws."""
        self._waiting.extend(thetas[-self._seen % _GAP :: _GAP])
        self._seen += len(thetas)

    def summary(
        self, dims: dict[str, tuple[str, ...]], coords: dict, peers: Sequence[Tally] = ()
    ) -> Labelled:
        """Give the averages. They cover all values, so the `peers` have no others."""
        marginal, thetas, self._waiting = self._marginal, np.array(self._waiting), []
        assert marginal.elimination
        most = max(_ONE_BLOCK // max(marginal.elimination.size, marginal.recorded.size), 1)
        for first in range(0, len(thetas), most):
            block = thetas[first : first + most]
            _add_summed_labels(self, marginal, marginal.inputs(block, np.zeros((len(block), 0, 0))))
        return super().summary(dims, coords)


def at_the_maximum(likelihood: Likelihood, at: Evaluation, level: int) -> Tally:
    """Average the latent variables over the nodes of a rule, given the parameters."""
    structure, tally = likelihood.structure, Tally(likelihood.structure.whole)
    theta = likelihood.parameters(at.x)
    if not structure.groups:
        _add_summed_labels(tally, structure, structure.inputs(theta, np.zeros((1, 0, 0))))
        return tally
    # Where labels are summed out, each node takes a pass over all their sums.
    width = max(at.shares.size, structure.elimination.size // 10 if structure.elimination else 0)
    while level and width * rule_size(likelihood.most_effects, level) > _MOST_NODES:
        level -= 1
    term, x, shares = likelihood.nodes(at.x, at.table.normals, likelihood.rules(level))
    used = shares > 1e-10
    group, x, shares = at.table.normals.group[term[used]], x[:, used], shares[used]
    first, count = np.searchsorted(group, np.arange(structure.groups)), np.bincount(group)
    outputs, own = structure.outputs(structure.latent), structure.recorded.inputs(structure.latent)
    cells = np.concatenate(
        [structure.recorded.variables[x].values.ravel() for x in structure.latent]
    )
    owner = carried(structure.recorded.tape, own, structure.group_of(own))[cells]
    # Row r has every group at its node number r, since a transform works on whole variables.
    rows = np.arange(count.max())
    width = max(cells.size, structure.elimination.size if structure.elimination else 0)
    for rank in np.array_split(rows, min(1 + rows.size * width // _ONE_BLOCK, rows.size)):
        node = first + np.minimum(rank[:, None], count - 1)
        inputs = structure.inputs(theta, x[:, node].swapaxes(0, 1))
        weights = shares[node] * (rank[:, None] < count)
        tally.add(
            structure.named(structure.latent, outputs(inputs)),
            structure.named(structure.latent, weights[:, owner], float),
        )
        if structure.elimination:
            _add_summed_labels(tally, structure, inputs, weights)
    return tally


def draws_at_the_maximum(
    likelihood: Likelihood, at: Evaluation, rng: np.random.Generator, most: int
) -> np.ndarray:
    """Draw the latent variables by importance resampling, in rows of the graph's inputs."""
    structure, theta = likelihood.structure, likelihood.parameters(at.x)
    count = int(np.clip(_MOST_ENTRIES / max(structure.whole.places.size, 1), min(5, most), most))
    size = int(np.clip(_MOST_NODES / max(at.shares.size, 1), 1, _CANDIDATES))
    rules = random_rules(rng, likelihood.sizes, size)
    term, x, shares = likelihood.nodes(at.x, at.table.normals, rules)
    group, numbers = at.table.normals.group[term], np.arange(structure.groups)
    node = np.searchsorted(np.cumsum(shares), numbers + rng.random((count, structure.groups)))
    ends = np.searchsorted(group, numbers), np.searchsorted(group, numbers, "right") - 1
    inputs = structure.inputs(theta, x[:, np.clip(node, *ends)].swapaxes(0, 1))
    if structure.elimination:
        structure.elimination.draw(inputs, new_stream(rng))
    return inputs
