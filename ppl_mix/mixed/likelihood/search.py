"""Find the minimum of a mixed model's criterion, and make sure that it is one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ppl_mix.data.grouped import Grouped
from ppl_mix.errors import InputError
from ppl_mix.mixed.likelihood.criterion import Criterion
from ppl_mix.mixed.likelihood.linear import LinearCriterion
from ppl_mix.mixed.likelihood.quadrature import QuadratureCriterion, ladder
from ppl_mix.mixed.likelihood.repeated import RepeatedCriterion
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.numerics.minimise import Curvature, descend, leave_saddle, neighbours, slopes

MOST_STEPS = 1000
_ROUNDS = 6
_WIDE = 2.0
_CLOSE = 1e-5  # the squared distance from the minimum, in standard errors, that counts as reached
_CHEAP = 3e5  # rows plus entries of the factor, below which a second start costs little
_AGREEMENT = 5e-4  # of two quadrature rules' log-likelihoods, for each 10,000 rows


@dataclass
class Minimum:
    """Where a search ended."""

    criterion: Criterion
    state: Any
    near: list[Any]  # the state's neighbours, for derivatives
    curvature: Curvature
    steps: int
    converged: bool
    rule_error: float = 0.0  # of the log-likelihood, from the approximation of its integral


def make_criterion(data: Grouped, outcome: Outcome, restricted: bool, points: int = 1) -> Criterion:
    """The criterion that suits a family."""
    if not outcome.normal:
        criterion = QuadratureCriterion(data, outcome)
        criterion.points = points
        return criterion
    if data.rows <= len(data.terms):
        raise InputError(f"The formula has {len(data.terms)} columns, for only {data.rows} rows.")
    return (RepeatedCriterion if data.repeated else LinearCriterion)(data, outcome, restricted)


def on_boundary(criterion: Criterion, x: np.ndarray, within: float = 0.0) -> np.ndarray:
    """Mark the entries of x that are zero where a variance or the shape vanishes."""
    able = np.zeros(len(x), bool)
    able[: criterion.roots.size] = criterion.roots.diagonal
    able[-1] |= bool(criterion.outcome.limit)
    return able & (np.abs(x) <= within)


def _snapped(criterion: Criterion, state: Any) -> Any:
    """Set to exactly zero the variances that only rounding keeps from it."""
    if not (small := on_boundary(criterion, state.free, 0.02)).any():
        return state
    small[: criterion.roots.size] = np.abs(state.free[: criterion.roots.size]) < 0.02
    for chosen in (small, small & (np.abs(state.free) < 1e-3)):
        tried = criterion(np.where(chosen, 0.0, state.free))
        if tried.value <= state.value + 1e-7 + state.noise:
            return tried
    return state


def _lean(state: Any) -> Any:
    """A state without its large arrays."""
    return replace(state, **{key: None for key in ("factor", "v", "mode") if hasattr(state, key)})


def _settle(criterion: Criterion, state: Any, inverse: np.ndarray, most: int) -> Minimum:
    """Descend, and go on with the true Hessian until that too says the minimum is reached."""
    steps = 0
    for _ in range(_ROUNDS):
        state, inverse, count = descend(criterion, state, inverse, most - steps)
        state, steps = _snapped(criterion, state), steps + count
        near = neighbours(lambda x: _lean(criterion(x)), state)
        curvature = Curvature.of(slopes(near, lambda p: p.gradient), criterion.metric(state))
        inverse, lower = curvature.safe_inverse(), leave_saddle(criterion, state, curvature)
        close = lower is None and state.gradient @ inverse @ state.gradient < _CLOSE
        found = Minimum(criterion, state, near, curvature, steps, bool(close))
        if close or steps >= most:
            break
        state = lower or state
    return found


def largest_spread(found: Minimum) -> float:
    """The largest standard deviation that one effect gives to the linear predictor."""
    roots = found.criterion.roots
    return float(np.linalg.norm(roots.root(found.state.x[: roots.size]), axis=1).max())


def _from_start(criterion: Criterion, size: float, rules: list[int], most: int) -> Minimum:
    if isinstance(criterion, QuadratureCriterion):
        criterion.points = rules[0] if rules else 1
    state: Any = criterion(criterion.start(size))
    inverse, steps, error = np.linalg.inv(criterion.metric(state)), 0, 0.0
    for points in rules[1:]:
        assert isinstance(criterion, QuadratureCriterion)
        state, inverse, count = descend(criterion, state, inverse, most - steps)
        criterion.points, coarse, steps = points, state.value, steps + count
        state = criterion(state.x)
        if (error := abs(state.value - coarse)) < _AGREEMENT * max(1.0, criterion.data.rows / 1e4):
            break
    found = _settle(criterion, state, inverse, most - steps)
    # Large variances are where a rule can be wrong enough to make a maximum of its own.
    if isinstance(criterion, QuadratureCriterion) and largest_spread(found) > _WIDE:
        error = criterion.excess(found.state.mode)
    return replace(found, steps=steps + found.steps, rule_error=error)


def search(
    data: Grouped, outcome: Outcome, restricted: bool, points: int | None, most: int = MOST_STEPS
) -> Minimum:
    """Maximise the likelihood or the REML criterion."""
    rules = [] if outcome.normal else ladder(data, points)
    criterion = make_criterion(data, outcome, restricted)
    with np.errstate(all="ignore"):
        found = _from_start(criterion, 1.0, rules, most)
        # A boundary can hold a local optimum, with a better one at larger variances.
        doubtful = on_boundary(criterion, found.state.free).any() or not found.converged
        cheap = data.blocks and data.rows + found.state.factor.values.size < _CHEAP
        if doubtful and cheap and found.steps < most:
            rules = [criterion.points or 1]
            other = _from_start(criterion, 6.0, rules, most - found.steps)
            if other.state.value < found.state.value - 1e-6 - max(other.rule_error, 0.0):
                found = replace(other, steps=found.steps + other.steps)
    return found
