"""The checks of an outcome with predictors and groups.

Some look at quantile residuals, whose replicates have new groups. The others look within the
groups, at Pearson residuals about draws of the groups' own effects. Under the model, the data and
such a draw have the same law as a replicate and that draw, so each replicate is a fair reference.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ppl_mix.data.grouped import Block
from ppl_mix.results.checking import statistics
from ppl_mix.results.checking.findings import (
    CAUSE,
    NOISE,
    SYMPTOM,
    Checked,
    Finding,
    Words,
    compared,
)
from ppl_mix.results.checking.ranks import batches, draws_for, normal_scores, stacked, uniform

FITTED = "the fitted value"
_WITHIN_DRAWS, _FEWEST_GROUPS, _FEWEST_ROWS = 300, 6, 8
_ADVICE = {
    "dispersion": "Try a distribution with more variance, or look for a missing term.",
    "zeros": "Try a class or a part of the model that gives only zeros.",
    "spread": "Try the logarithm of the outcome, or let its variance differ.",
    "tails": "Look at that row, and try a distribution with heavier tails.",
    "uniformity": "Try another distribution, or a transformation of the outcome.",
    "effects": "Look for a missing predictor of the groups, or try latent classes.",
}

Within = tuple[np.ndarray, np.ndarray, np.ndarray]  # the rows' means, their SDs, and replicates


@dataclass(frozen=True)
class Simulation:
    """An outcome, with the means to replicate it. Each function takes a number of replicates."""

    observed: pd.Series
    fresh: Callable[[int], np.ndarray]  # [replicate, row], with new groups
    within: Callable[[int], Within] | None = None  # at draws of the groups' own effects
    numbers: Mapping[str, np.ndarray] = field(default_factory=dict)  # the predictors
    factors: Mapping[str, np.ndarray] = field(default_factory=dict)  # by their levels' numbers
    blocks: Sequence[Block] = ()
    is_count: bool = False
    is_binary: bool = False
    parameters: int = 0  # that were fitted to the rows' means
    advice: Mapping[str, str] = field(default_factory=dict)

    def advice_on(self, check: str) -> str:
        """Say what to try if a check fails, in the family's words or else in general ones."""
        return self.advice.get(check, _ADVICE[check])


@dataclass(frozen=True)
class _Check:
    """A statistic of residuals [replicate, row], with the rule by which it is judged."""

    statistic: Callable[[np.ndarray], np.ndarray]
    judge: Callable[..., Finding]


def _is_of_groups(values: np.ndarray, block: Block) -> bool:
    return bool(np.allclose(values, statistics.group_means(block, values)[block.group]))


def _curve(name: str, values: np.ndarray) -> _Check:
    advice = "Add a term for it, such as its square or a spline."
    if name == FITTED:
        advice = "Look for a missing square or interaction, or try another link."
    fault = f"The residuals curve along {name if name == FITTED else repr(name)}"
    words = Words(fault, advice, ".1%", "the curve's share of their variance is")
    judge = partial(compared, "curve", name, words=words, order=CAUSE, gap=0.01)
    return _Check(partial(statistics.explained, statistics.bends(values)), judge)


def _spread(name: str, levels: np.ndarray, advice: str) -> _Check:
    fault = f"The spread of the residuals differs with {name if name == FITTED else repr(name)}"
    words = Words(fault, advice, ".2f", "the largest SD over the smallest is")
    judge = partial(compared, "spread", name, words=words, order=NOISE, ratio=1.25)
    return _Check(partial(statistics.spread_ratio, levels), judge)


def _slopes(block: Block, name: str, values: np.ndarray) -> Iterator[_Check]:
    """Check a predictor's slopes, unless the block's effects already include it."""
    if (left := statistics.left_within(block, values)).std() > 0.1 * values.std():
        fault = f"The slope of {name!r} differs between the groups of {block.name!r}"
        advice = "Add a random slope, without which its standard error is too small."
        words = Words(fault, advice, ".2f", "their mean square over the noise's is")
        judge = partial(compared, "slope", f"{name} | {block.name}", words=words, order=CAUSE)
        yield _Check(partial(statistics.slope_variance, block, left), partial(judge, ratio=1.3))


def _of_predictors(data: Simulation, expected: np.ndarray) -> tuple[list[_Check], list[_Check]]:
    """List the checks that look between the groups, and those that look within them."""
    between, within = list[_Check](), list[_Check]()
    advice = data.advice_on("spread")
    numbers, every = dict(data.numbers), [*data.numbers.values(), *data.factors.values()]
    # With a single predictor, the fitted value would only repeat its checks.
    if np.ptp(expected) and not any(abs(np.corrcoef(expected, x)[0, 1]) > 0.9999 for x in every):
        numbers[FITTED] = expected
    for name, values in numbers.items():
        if len(np.unique(values)) > 2:
            of_groups = any(_is_of_groups(values, block) for block in data.blocks)
            (between if of_groups else within).append(_curve(name, values))
    levels = {name: statistics.thirds(x) for name, x in numbers.items()} | dict(data.factors)
    for name, own in {} if data.is_binary else levels.items():
        if np.count_nonzero(np.bincount(own) >= _FEWEST_ROWS) > 1:
            within.append(
                _spread(name, np.where(np.bincount(own)[own] >= _FEWEST_ROWS, own, -1), advice)
            )
    return between, within


def _of_groups(data: Simulation) -> Iterator[_Check]:
    two_levels = {name: x.astype(float) for name, x in data.factors.items() if x.max() == 1}
    for name in dict.fromkeys(x.name for x in data.blocks if len(x.groups) >= _FEWEST_GROUPS):
        block = statistics.joined([x for x in data.blocks if x.name == name])
        for predictor, values in (dict(data.numbers) | two_levels).items():
            yield from _slopes(block, predictor, values)
        if not data.is_count and len(block.group) >= 3 * len(block.groups):
            fault = f"The spread of the residuals differs between the groups of {name!r}"
            advice = data.advice_on("spread")
            words = Words(fault, advice, ".2f", "its coefficient of variation is")
            judge = partial(compared, "spread", name, words=words, order=SYMPTOM, gap=0.1)
            yield _Check(partial(statistics.spread_between, block), judge)


def _of_the_noise(data: Simulation, worst: Callable[[], object]) -> Iterator[_Check]:
    rows = len(data.observed)

    def judge_tails(observed: float, replicated: np.ndarray) -> Finding:
        fault = f"Some residuals are far out, the furthest in row {worst()}"
        words = Words(fault, data.advice_on("tails"), ".1f", "their kurtosis is")
        return compared("tails", "", observed, replicated, words, order=SYMPTOM, ratio=1.5)

    def judge_dispersion(observed: float, replicated: np.ndarray) -> Finding:
        low = bool(observed < np.median(replicated))
        fault = f"The outcome varies {'less' if low else 'more'} than the model expects"
        remedy = "The standard errors are then too large." if low else data.advice_on("dispersion")
        words = Words(fault, remedy, ".2f", "the dispersion is")
        ratio = 0.6 * max(1.0 - data.parameters / rows, 0.0) if low else 1.2
        return compared(
            "dispersion", "", observed, replicated, words, order=NOISE, ratio=ratio, low=low
        )

    yield _Check(lambda residuals: np.nanvar(residuals, axis=1), judge_dispersion)
    yield _Check(statistics.kurtosis, judge_tails)


def _within_groups(
    data: Simulation, checks: list[_Check], draw: Callable[[int], Within]
) -> list[Finding]:
    y, squares, zeros = data.observed.to_numpy(float), np.zeros(len(data.observed)), []
    noise = list(_of_the_noise(data, lambda: data.observed.index[squares.argmax()]))
    checks = checks if data.is_binary else [*noise, *checks]
    found: list[list[np.ndarray]] = [[] for _ in checks]
    for count in batches(draws_for(len(y), _WITHIN_DRAWS), 2 * len(y)):
        mean, spread, new = draw(count)
        both = np.concatenate([np.broadcast_to(y, new.shape), new]).reshape(2, *new.shape)
        residuals = np.concatenate((both - mean) / np.where(spread > 0, spread, np.inf))
        squares += (residuals[:count] ** 2).sum(axis=0)
        zeros.append((new == 0).mean(axis=1))
        for check, own in zip(checks, found, strict=True):
            used = residuals
            # Extra zeros have their own check, and must not pass for overdispersion.
            if check is noise[0] and data.is_count and np.count_nonzero(y) >= 3 * _FEWEST_ROWS:
                used = np.where(np.concatenate(both) == 0, np.nan, residuals)
            own.append(np.nan_to_num(check.statistic(used)).reshape(2, -1))
    values = (np.hstack(own) for own in found)
    findings = [check.judge(x[0].mean(), x[1]) for check, x in zip(checks, values, strict=True)]
    if data.is_count and not data.is_binary:
        advice = data.advice_on("zeros")
        words = Words("There are more zeros than the model expects", advice, ".0%")
        shares = np.mean(y == 0), np.concatenate(zeros)
        findings.append(compared("zeros", "", *shares, words, order=NOISE, gap=0.03))
    return findings


def _of_effects(data: Simulation, block: Block, scores: np.ndarray) -> Iterator[Finding]:
    """Check each effect's estimates in the groups for a wild one, and for their shape."""
    advice = data.advice_on("effects")
    for effect, own in zip(block.effects, statistics.group_estimates(block, scores), strict=True):
        where = block.name if len(block.effects) == 1 else f"{effect} | {block.name}"
        part = "" if effect == "(Intercept)" else f" in its slope of {effect!r}"
        distances = statistics.from_the_others(own)
        worst = block.groups[distances[0].argmax()]
        fault = f"The group {str(worst)!r} of {block.name!r} is far from the others{part}"
        words = Words(fault, "Check its data, and fit again without it.", ".1f", "in their SDs,")
        furthest = distances.max(axis=1)
        yield compared("group", where, furthest[0], furthest[1:], words, order=CAUSE, gap=1.0)
        fault = f"The effects of {where!r} are not normally distributed"
        words = Words(fault, advice, ".2f", "one less Shapiro and Francia's W is")
        gaps = statistics.from_normality(own)
        yield compared("effects", where, gaps[0], gaps[1:], words, order=SYMPTOM, gap=0.03)


def check_rows(rng: np.random.Generator, data: Simulation, fitted: np.ndarray | None) -> Checked:
    """Make all the checks that apply. `fitted` has the rows' predictors without the groups."""
    y = data.observed.to_numpy(float)
    values = stacked(y, data.fresh, draws_for(len(y)))
    scores, expected, spread = normal_scores(rng, values), values[1:].mean(0), values[1:].std(0)
    del values
    fitted = np.zeros(len(y)) if fitted is None else fitted

    def about_the_means(count: int) -> Within:
        return expected, spread, data.fresh(count)

    between, within = _of_predictors(data, fitted)
    findings = _within_groups(data, [*within, *_of_groups(data)], data.within or about_the_means)
    for check in between:
        own = check.statistic(scores)
        findings.append(check.judge(own[0], own[1:]))
    for block in (x for x in data.blocks if len(x.groups) >= _FEWEST_GROUPS):
        findings += _of_effects(data, block, scores)
    if 10 * data.parameters < len(y) or data.blocks:
        fault = "The residuals do not have the distribution that the model gives them"
        advice = data.advice_on("uniformity")
        words = Words(fault, advice, ".3f", "Kolmogorov's distance is")
        gaps = np.array(
            [statistics.from_uniformity(ndtr((x - x.mean()) / x.std())) for x in scores]
        )
        findings.append(
            compared("uniformity", "", gaps[0], gaps[1:], words, order=SYMPTOM, gap=0.03)
        )
    residuals, band = uniform(scores)
    series = pd.Series(residuals, data.observed.index, name="residual")
    return Checked(series, band, fitted, findings, dict(data.numbers) | dict(data.factors))
