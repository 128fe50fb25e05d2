"""Type III tests of the fixed terms, with the hypotheses of SAS and of lmerTest.

They are stated for the design in which every level has an indicator, so they do not depend on the
contrasts. A term's hypothesis involves only that term and those which contain it, and is orthogonal
to the hypotheses of the latter.
"""

from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from ppl_mix.data.formulas.design import Design
from ppl_mix.mixed.coding import Coding
from ppl_mix.mixed.stored import coding_of, data_of
from ppl_mix.mixed.uncertainty import Uncertainty

_ZERO = 1e-8
Term = tuple[int, ...]
Cell = tuple[Term, tuple[int, ...]]  # a term, and the level or the column of each of its variables


def _cells(design: Design) -> list[Cell]:
    def places(k: int) -> range:
        return range(len(design.levels[k]) if k in design.levels else design.widths.get(k, 1))

    return [(term, x) for term in design.terms.terms for x in product(*map(places, term))]


def _expansion(coding: Coding, cells: list[Cell]) -> np.ndarray:
    """Return the matrix [column, cell] that makes the cells' indicators of the fit's columns."""
    design, rng, rows = coding.designs[0], np.random.default_rng(0), 3 * len(cells)
    # Any rows will do that reach all the cells.
    values: dict[int, np.ndarray] = {
        k: rng.integers(len(design.levels[k]), size=rows)
        if k in design.levels
        else rng.normal(size=(rows, design.widths.get(k, 1)))
        for term in design.terms.terms
        for k in term
    }
    parts = [list(zip(*cell, strict=True)) for cell in cells]
    for row, own in enumerate(parts):
        for k, level in (x for x in own if x[0] in design.levels):
            values[k][3 * row : 3 * row + 3] = level
    full = np.ones((rows, len(cells)))
    for column, own in enumerate(parts):
        for k, place in own:
            full[:, column] *= values[k] == place if k in design.levels else values[k][:, place]
    every = np.linalg.lstsq(design.matrix_of(values, rows), full)[0]
    every[np.abs(every) < 1e-10] = 0.0
    kept = np.delete(every, coding.aliased, axis=0)
    weights = coding.alias_weights.reshape(len(kept), len(coding.aliased))
    return kept + weights @ every[coding.aliased]


def _sizes(design: Design, cells: list[Cell], columns: np.ndarray) -> list[float]:
    """Return a size for each of the cells' columns, the same for all with the same covariates."""
    covariates = [tuple(k for k in term if k not in design.levels) for term, _ in cells]
    sizes = pd.Series(np.abs(columns).max(axis=0)).groupby(np.array(list(map(str, covariates))))
    return sizes.transform("max").replace(0.0, 1.0).tolist()


def _contains(design: Design, outer: Term, inner: Term) -> bool:
    return set(inner) < set(outer) and set(outer) - set(inner) <= design.levels.keys()


def _vanishing(matrix: np.ndarray) -> np.ndarray:
    """Return the combinations of a matrix's rows that are zero, as orthonormal rows."""
    left, values, _ = np.linalg.svd(np.c_[matrix, np.zeros(len(matrix))])
    return left.T[(values > _ZERO).sum() :]


def _from_the_mean(design: Design, term: Term) -> np.ndarray:
    """Return the coefficients of a term under sum contrasts, as combinations of its cells."""
    found: np.ndarray = np.ones((1, 1))
    for k in term:
        size = len(design.levels[k]) if k in design.levels else design.widths.get(k, 1)
        found = np.kron(
            found, (np.eye(size) - 1.0 / size)[:-1] if k in design.levels else np.eye(size)
        )
    return found


def _hypothesis(coding: Coding, term: Term, cells: list[Cell], expansion: np.ndarray) -> np.ndarray:
    """Return the combinations of beta that are zero if a term has no effect."""
    design = coding.designs[0]
    own = np.array([x == term for x, _ in cells])
    outer = np.array([_contains(design, x, term) for x, _ in cells])
    # On this basis, orthogonal combinations are orthogonal hypotheses.
    basis, triangle = np.linalg.qr(expansion.T)
    if not len(within := _vanishing(basis[~(own | outer)].T)):
        return within
    if not len(found := _vanishing(_vanishing(within @ basis[own].T).T) @ within):
        return found
    # The df depend a little on the rows chosen. lmerTest's compare each level with the first.
    firsts = [any(x == 0 and k in design.levels for k, x in zip(*c, strict=True)) for c in cells]
    columns, chosen = found @ basis.T, list[int]()
    for k in sorted(np.flatnonzero(own).tolist(), key=firsts.__getitem__):
        if np.linalg.matrix_rank(columns[:, [*chosen, k]], _ZERO) > len(chosen):
            chosen.append(k)
    rows = np.linalg.solve(columns[:, chosen], np.linalg.solve(triangle, found.T).T)
    # Those of R's mmrm compare it with the mean.
    if coding.formula.structure and len(centred := _from_the_mean(design, term)) == len(rows):
        return centred[:, np.subtract(chosen, np.argmax(own))] @ rows
    return rows


def _denominator(df: np.ndarray) -> float:
    """Combine the df of independent directions, by the method of Fai and Cornelius (1996)."""
    if np.isinf(df).all() or np.ptp(df) < 1e-6:
        return float(df[0])
    return 2.0 if (df <= 2.0).any() else float(2.0 + 1.0 / np.mean(1.0 / (df - 2.0)))


def type_three(around: Uncertainty) -> pd.DataFrame:
    """Test each term but the intercept by Wald's F."""
    coding, found = coding_of(around.fit), {}
    design, beta = coding.designs[0], around.fit.estimates["beta"].to_numpy()
    expansion = _expansion(coding, cells := _cells(design))
    if coding.aliased:  # which brings the covariates' units into the expansion
        expansion /= _sizes(design, cells, data_of(around.fit).x @ expansion)
    for term in filter(None, design.terms.terms):
        rows, statistic, df = _hypothesis(coding, term, cells, expansion), np.nan, np.nan
        if len(rows):
            rows = np.linalg.svd(rows @ around.root, full_matrices=False)[0].T @ rows
            errors, each = around.of_rows(rows)
            statistic, df = np.mean((rows @ beta / errors) ** 2), _denominator(each)
        found[":".join(design.terms.variables[k].text for k in term)] = len(rows), df, statistic
    names = pd.Index(list(found), name="term")
    table = pd.DataFrame(list(found.values()), names, ["num_df", "den_df", "F"])
    q, denominators, ratios = table.to_numpy(float).T
    by_chi_squared, by_f = special.chdtrc(q, q * ratios), special.fdtrc(q, denominators, ratios)
    return table.assign(p_value=np.where(np.isinf(denominators), by_chi_squared, by_f))
