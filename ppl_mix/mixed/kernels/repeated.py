"""One sweep of the Gibbs sampler for repeated measures.

beta is drawn from the observed visits alone. Then the missing visits' residuals are drawn, and
given all residuals the covariance matrix is inverse-Wishart.
"""

from typing import NamedTuple

from ppl_mix.numerics.arrays import (
    Flags,
    Floats,
    Integers,
    add_scaled,
    cholesky,
    copy,
    dot,
    fill,
    invert,
    rescale,
    solve_lower,
    solve_upper,
)
from ppl_mix.numerics.covariance import (
    Covariance,
    CovariancePrior,
    draw_covariance,
    refresh_precision,
)
from ppl_mix.numerics.jit import entry, kernel
from ppl_mix.numerics.random import Stream, normal, normals
from ppl_mix.numerics.reference import by_reference


class Sparse(NamedTuple):
    """The entries of an array that are not zero."""

    places: Integers  # [entry, axis]
    values: Floats


class Chain(NamedTuple):
    """Everything that a chain reads and writes. The subjects are in the order of their patterns."""

    seen: Flags  # [pattern, visit]
    starts: Integers  # [pattern + 1]: each one's first subject
    columns: Sparse  # [visit, subject, column], of which the last is y
    products: Sparse  # [pattern, visit, visit, column, column], where the first column is the later
    contrast: Floats  # [column]: minus the fixed effects, and 1
    beta_free: bool
    beta_prior: Floats  # [column, column]: the precision, with its pull in the last row
    prior: CovariancePrior
    covariance: Covariance
    inverses: Floats  # [pattern, visit, visit]
    residuals: Floats  # [visit, subject]
    draws: Floats  # scratch, like the residuals
    squares: Floats  # scratch [column, column]
    stream: Stream


@kernel
def _invert_patterns(chain: Chain) -> None:
    padded, matrix = chain.covariance.scratch[0], chain.covariance.matrix
    for p in range(len(chain.seen)):
        seen = chain.seen[p]
        for a in range(len(seen)):
            for b in range(a + 1):
                padded[a, b] = matrix[a, b] if seen[a] and seen[b] else 1.0 * (a == b)
        invert(chain.inverses[p], padded, chain.covariance.scratch[1])


@kernel
def _draw_beta(chain: Chain) -> None:
    squares, size = chain.squares, len(chain.squares) - 1
    for j in range(size + 1):
        copy(squares[j], chain.beta_prior[j])
    places, values = chain.products.places, chain.products.values
    for e in range(len(values)):
        weight = chain.inverses[places[e, 0], places[e, 1], places[e, 2]]
        squares[places[e, 3], places[e, 4]] += weight * values[e]
    cholesky(squares, size)
    solve_lower(squares, squares[size], size)
    for j in range(size):
        squares[size, j] += normal(chain.stream)
    solve_upper(squares, squares[size], size)
    for j in range(size):
        chain.contrast[j] = -squares[size, j]


@kernel
def _impute(chain: Chain, p: int, root: Floats) -> None:
    """Draw whole vectors from the prior, and move the missing visits by their regression."""
    seen, low, high = chain.seen[p], chain.starts[p], chain.starts[p + 1]
    draws, residuals = chain.draws, chain.residuals
    for a in range(len(seen)):
        normals(chain.stream, draws[a, low:high])
    for a in range(len(seen) - 1, -1, -1):
        rescale(draws[a, low:high], root[a, a])
        for b in range(a):
            add_scaled(draws[a, low:high], root[a, b], draws[b, low:high])
    for a in range(len(seen)):
        if seen[a]:
            continue
        copy(residuals[a, low:high], draws[a, low:high])
        for b in range(len(seen)):
            if seen[b]:
                slope = dot(chain.covariance.matrix[a], chain.inverses[p, b])
                add_scaled(residuals[a, low:high], slope, residuals[b, low:high])
                add_scaled(residuals[a, low:high], -slope, draws[b, low:high])


@kernel
def _draw_matrix(chain: Chain) -> None:
    root, places, values = chain.covariance.scratch[0], chain.columns.places, chain.columns.values
    for a in range(len(root)):
        fill(chain.residuals[a], 0.0)
        copy(root[a], chain.covariance.matrix[a])
    cholesky(root, len(root))
    for e in range(len(values)):
        chain.residuals[places[e, 0], places[e, 1]] += values[e] * chain.contrast[places[e, 2]]
    for p in range(len(chain.seen)):
        complete = True
        for a in range(len(root)):
            complete = complete and chain.seen[p, a]
        if not complete:
            _impute(chain, p, root)
    draw_covariance(chain.stream, chain.prior, chain.covariance, chain.residuals, 0.0)


@entry
def run(whole: Chain, thin: int, contrasts: Floats, matrices: Floats, mixing: Floats) -> None:
    """Make a draw for each row of the three arrays, each after `thin` sweeps."""
    chain = by_reference(whole)
    refresh_precision(chain.prior, chain.covariance)
    for draw in range(len(contrasts)):
        for _ in range(thin):
            _invert_patterns(chain)
            if chain.beta_free:
                _draw_beta(chain)
            if chain.prior.free:
                _draw_matrix(chain)
        copy(contrasts[draw], chain.contrast)
        copy(mixing[draw], chain.covariance.mixing)
        for a in range(len(chain.covariance.matrix)):
            copy(matrices[draw, a], chain.covariance.matrix[a])
