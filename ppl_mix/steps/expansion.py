"""The M-step of a mixed model, with parameter expansion (Liu, Rubin and Wu 1998).

Plain EM crawls where the counts pin the random effects (for an intercept) and where they say
little about them (for a variance). So the complete-data model gets more parameters than can be
identified: a mean for the effects, and a matrix A that multiplies them in the regression. These
fall into independent blocks, each with a step that is linear in the summed statistics, and are
folded back by beta + mean and A Sigma A'.
"""

from dataclasses import dataclass, field

import numpy as np

from ppl_mix.steps.em import Expectation, inverse

# The edge of the covariance matrices: variances relative to a typical one, and the smallest
# eigenvalue of the correlation matrix. Markov chains over the effects stall beyond it.
LEAST_VARIANCE, LEAST_EIGENVALUE = 1e-7, 2e-3


class Statistics:
    """Running sums over draws, which give the covariance of the complete-data statistics."""

    def __init__(self, statistics: int, groups: int) -> None:
        self.first, self.mass = np.zeros((statistics, groups)), np.zeros(groups)
        self.second = np.zeros((statistics, statistics))
        self.batches = 0

    def add(self, kept: np.ndarray, weight: np.ndarray, near: np.ndarray) -> None:
        """Add a batch [statistic, draw, group], which is destroyed. `near` is close to its mean."""
        if not self.batches:
            self.origin = near.copy()
        kept -= self.origin[:, None]
        self.first += np.einsum("smg,mg->sg", kept, weight)
        kept *= np.sqrt(weight)
        flat = kept.reshape(len(kept), -1)
        self.second += flat @ flat.T
        self.batches += 1

    def covariance(self, mean: np.ndarray) -> np.ndarray:
        """The covariance about each group's `mean`, which may come from more draws."""
        shift = mean - self.origin
        cross = self.first @ shift.T
        return (self.second - cross - cross.T) / self.batches + shift @ shift.T


@dataclass
class Blocks:
    """Collects EM's step for theta from the independent blocks of the expanded model."""

    parameters: int
    statistics: int
    influence: np.ndarray = field(init=False)  # the step is this times the summed statistics
    variance: np.ndarray = field(init=False)  # the inverse of the complete-data curvature

    def __post_init__(self) -> None:
        self.influence = np.zeros((self.parameters, self.statistics))
        self.variance = np.zeros((self.parameters, self.parameters))

    def add(
        self,
        places: np.ndarray,
        rows: np.ndarray,
        influence: np.ndarray,
        variance: np.ndarray,
        jacobian: np.ndarray | None = None,
    ) -> None:
        """Add a block that reads the statistics `rows` and moves theta's `places`."""
        if jacobian is not None:
            influence, variance = jacobian @ influence, jacobian @ variance @ jacobian.T
        self.influence[np.ix_(places, rows)] += influence
        self.variance[np.ix_(places, places)] += variance

    def add_covariance(
        self, places: np.ndarray, rows: np.ndarray, one: int, matrix: np.ndarray, groups: int
    ) -> None:
        """Sigma becomes the mean of the effects' products `rows`: their second moment."""
        a, b = entries(matrix, len(places))
        influence = np.column_stack([np.eye(len(a)), -matrix[a, b]]) / groups
        variance = matrix[np.ix_(a, a)] * matrix[np.ix_(b, b)]
        variance += matrix[np.ix_(a, b)] * matrix[np.ix_(b, a)]
        self.add(places, np.r_[rows, one], influence, variance / groups)

    def expectation(
        self, sums: np.ndarray, covariance: np.ndarray, lasting: np.ndarray | None = None
    ) -> Expectation:
        """The E-step's outcome for theta, from the statistics' sums and covariance."""
        curvature = inverse(self.variance)
        scores = curvature @ self.influence
        lasting = None if lasting is None else scores @ lasting @ scores.T
        return Expectation(scores @ sums, curvature, scores @ covariance @ scores.T, lasting)


def entries(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the `count` free entries of a diagonal or a full matrix."""
    size = len(matrix)
    return np.diag_indices(size) if count == size else np.tril_indices(size)


def scaling_jacobian(
    matrix: np.ndarray, count: int, row: np.ndarray, column: np.ndarray
) -> np.ndarray:
    """The slopes of the free entries of A Sigma A' in the entries (row, column) of A, at A = I."""
    a, b = (index[:, None] for index in entries(matrix, count))
    return (a == row) * matrix[b, column] + (b == row) * matrix[a, column]


def covariance_stride(matrix: np.ndarray, step: np.ndarray, typical: np.ndarray) -> float:
    """Measure the length of a step of Sigma. A length above 1 is too long to trust."""
    room = np.diag(matrix) + 0.02 * typical**2
    # Near a singular Sigma, the square's part of `moved_covariance` can dwarf the step itself.
    squares = np.diag(step @ np.linalg.solve(matrix, step))
    return float(np.sqrt(2.0 * (squares / room).max()))


def moved_covariance(matrix: np.ndarray, step: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Sigma after a step, taken on its square root so that it stays positive definite."""
    half = matrix + 0.5 * step
    moved = half @ np.linalg.solve(matrix, half)
    sd = np.sqrt(np.maximum(np.diag(moved), LEAST_VARIANCE * typical**2))
    correlation = moved / np.outer(sd, sd)
    np.fill_diagonal(correlation, 1.0)
    if np.count_nonzero(correlation) > len(sd):
        values, vectors = np.linalg.eigh(correlation)
        correlation = (vectors * np.maximum(values, LEAST_EIGENVALUE)) @ vectors.T
    return 0.5 * (correlation + correlation.T) * np.outer(sd, sd)


def covariance_edge(
    matrix: np.ndarray, errors: np.ndarray, typical: np.ndarray, names: list[object] | None
) -> tuple[np.ndarray, list[str]]:
    """Mark the entries of Sigma that lie on its boundary, and give warnings about them."""
    variances = np.diag(matrix)
    zero = variances <= np.maximum(0.1 * np.diag(errors), 10 * LEAST_VARIANCE * typical**2)
    messages = [
        f"The variance of the random effect {str(names[k])!r} ended at zero, its boundary: the "
        "groups differ no more than chance would have them. Its standard error means little."
        for k in np.flatnonzero(zero)
        if names
    ]
    sd = np.sqrt(variances[~zero])
    correlation = matrix[np.ix_(~zero, ~zero)] / np.outer(sd, sd)
    singular = len(sd) > 1 and np.linalg.eigvalsh(correlation)[0] < 2.5 * LEAST_EIGENVALUE
    if singular or (zero.any() and not names):
        messages.append(
            "Sigma ended singular, on its boundary: some combination of the random effects does "
            "not vary. Its standard errors mean little; fewer effects would fit as well."
        )
    return zero[:, None] | zero | singular, messages
