"""What the criteria of all families share: the covariance parameters and the effects."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg

from ppl_mix.data.grouped import Block, Grouped, whitener
from ppl_mix.mixed.kernels.roots import pull_back, root_of
from ppl_mix.mixed.likelihood.factor import Factor, Pattern
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.mixed.spec import parameter_packing
from ppl_mix.numerics.minimise import Point


@dataclass
class State(Point):
    """A criterion, the negative log-likelihood, at one point."""

    factor: Factor
    v: np.ndarray  # the spherical effects' conditional modes


class Roots:
    """The parameters theta of Lambda, which is lower triangular within each block.

    A diagonal entry is ``knee * sinh(theta)``, where the knee is the size of an effect that one
    group's rows could just detect. The criterion is then close to quadratic both around zero,
    which is an ordinary point, and for large variances. An entry below the diagonal is in units
    of ``knee * cosh(theta)`` of its row.
    """

    def __init__(self, blocks: list[Block], weights: np.ndarray) -> None:
        root = np.sqrt(weights / weights.mean())[:, None]
        maps = [whitener(root * block.z, block.correlated) for block in blocks]
        self.z_map = scipy.linalg.block_diag(*maps)
        self.z = np.hstack([block.z @ each for block, each in zip(blocks, maps, strict=True)])
        ends = np.cumsum([0, *(len(block.effects) for block in blocks)])
        self.spans = [slice(*each) for each in pairwise(ends)]
        free = scipy.linalg.block_diag(*(x.free & bool(x.name) for x in blocks))
        self.entries = np.array(np.nonzero(np.tril(free)))
        self.diagonal = self.entries[0] == self.entries[1]
        self.size = len(self.diagonal)
        groups = np.repeat([float(len(block.groups)) for block in blocks], np.diff(ends))
        self.groups, self.knee = groups[self.entries[0]], np.sqrt(groups / weights.sum())

    def start(self, size: float) -> np.ndarray:
        """The parameters of independent effects of one size."""
        return np.arcsinh(size / self.knee)[self.entries[0]] * self.diagonal

    def root(self, theta: np.ndarray) -> np.ndarray:
        """Lambda."""
        return root_of(self.entries, self.knee, theta)

    def pull_back(self, theta: np.ndarray, by_g: np.ndarray) -> np.ndarray:
        """The gradient in theta, from the gradient in the entries of G."""
        return pull_back(self.entries, self.knee, theta, self.z.T @ by_g)


class Criterion(ABC):
    """A negative log-likelihood with its gradient. Its vector x begins with theta."""

    points: int | None = None  # of the rule that integrates the effects out, unless that is exact

    def __init__(self, data: Grouped, outcome: Outcome, weights: np.ndarray) -> None:
        self.data, self.outcome = data, outcome
        # A model without random terms gets a nameless one, whose variance is held at zero.
        nameless = Block(
            "", "", [0], [""], False, np.zeros(data.rows, int), np.ones((data.rows, 1))
        )
        blocks = data.blocks or [nameless]
        self.pattern, self.roots = Pattern(blocks), Roots(blocks, weights)
        self.packing = parameter_packing(data, outcome)
        self.x_map = whitener(data.x)
        self.x = data.x @ self.x_map

    @abstractmethod
    def __call__(self, x: np.ndarray) -> State:
        """Evaluate the criterion."""

    @abstractmethod
    def start(self, size: float = 1.0) -> np.ndarray:
        """A point to start from, with effects of the usual size times `size`."""

    @abstractmethod
    def metric(self, state: State) -> np.ndarray:
        """A cheap guess at the Hessian."""

    @abstractmethod
    def unit(self, x: np.ndarray) -> float:
        """The standard deviation of the spherical effects."""

    @abstractmethod
    def value(self, x: np.ndarray) -> float:
        """The family's own parameter."""

    def loadings(self, x: np.ndarray) -> np.ndarray:
        """The matrix that takes spherical effects to the user's units."""
        return self.roots.z_map @ self.roots.root(x[: self.roots.size])

    def dispersions(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """The covariance matrices and the family's parameter, in the user's units."""
        root = self.unit(x) * self.loadings(x)
        found = {
            f"Sigma{block.suffix}": root[span] @ root[span].T
            for block, span in zip(self.data.blocks, self.roots.spans, strict=False)
        }
        name = self.outcome.parameter
        return found | ({name: np.array(self.value(x))} if name else {})

    def effects(self, state: State) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each block's conditional modes and standard deviations, as [group, effect]."""
        loadings, found = self.loadings(state.x), []
        parts = np.split(state.v, self.pattern.ends[:-1])
        for block, span, v in zip(self.data.blocks, self.roots.spans, parts, strict=False):
            rows = np.empty(len(block.groups), np.intp)
            rows[block.group] = np.arange(self.data.rows)  # any one row of each group
            variances = [
                state.factor.solve_rows(np.tile(each, (len(rows), 1)), rows) @ each
                for each in loadings[span]
            ]
            spreads = self.unit(state.x) * np.sqrt(np.maximum(np.transpose(variances), 0.0))
            found.append((v.reshape(block.shape) @ loadings[span, span].T, spreads))
        return found

    def penalised(
        self, g: np.ndarray, factor: Factor, weights: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Regress columns on G with a unit ridge: the coefficients, residuals and their squares."""
        coefficients = factor.solve(self.pattern.times(g, weights[:, None] * columns, True))
        residuals = columns - self.pattern.times(g, coefficients)
        # A sum of squares keeps its digits where the usual difference of two would lose them.
        squares = (residuals.T * weights) @ residuals + coefficients.T @ coefficients
        return coefficients, residuals, squares
