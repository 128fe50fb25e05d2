"""Find what makes a mixed model's estimates hard to trust or to read, such as separation."""

import numpy as np

from ppl_mix.data.grouped import Grouped, whitener
from ppl_mix.errors import listing
from ppl_mix.mixed.kernels.rows import INFORMATION, SCORE, VALUE
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.mixed.spec import MixedSpec

_STEPS, _ODD_SCALE = 60, 1e3


def _perfectly_fitted(spec: MixedSpec, x: np.ndarray) -> np.ndarray:
    """Mark the rows whose linear predictor goes to infinity in a fit of the fixed terms alone.

    Newton's method moves such rows by about 1 at every step, long after the others have settled.
    """
    data, outcome = spec.data, spec.outcome
    target = outcome.linearise(data.observed, typical := spec.typical_value)[0] - data.offset
    predictor = data.offset + x @ (target @ x) / data.rows
    terms = outcome.evaluate(data.observed, 1.0 / typical, predictor)
    for _ in range(_STEPS):
        hessian, gradient = (x.T * np.abs(terms[INFORMATION])) @ x, terms[SCORE] @ x
        step = np.linalg.solve(hessian + 1e-13 * np.eye(len(hessian)) * data.rows, gradient)
        if not gradient @ step > 1e-7:
            break
        for length in 0.5 ** np.arange(30):
            tried = predictor + length * x @ step
            new = outcome.evaluate(data.observed, 1.0 / typical, tried)
            if (new[VALUE] - terms[VALUE]).sum() >= 0.0:
                break
        predictor, terms = tried, new
    return outcome.at_an_end(data.observed) & (np.abs(terms[SCORE]) < 1e-6)


def separated_terms(spec: MixedSpec) -> np.ndarray:
    """Mark the fixed effects that the data put no limit on, for they predict some rows exactly."""
    data = spec.data
    if spec.outcome.normal:
        return np.zeros(len(data.terms), bool)
    x = data.x @ (x_map := whitener(data.x))
    with np.errstate(all="ignore"):
        others = x[~_perfectly_fitted(spec, x)]
    values, vectors = np.linalg.eigh(others.T @ others)
    # These directions change no other row, so nothing holds them back.
    shares = np.abs(x_map @ vectors[:, values < 1e-8]) * np.linalg.norm(data.x, axis=0)[:, None]
    return (shares > 1e-6 * shares.max(axis=0)).any(axis=1)


def separation_notes(spec: MixedSpec, separated: np.ndarray, maximum: bool) -> list[str]:
    """Warn of separation, in the words that suit a maximum or a posterior."""
    consequence = (
        "Their estimates are arbitrarily large and have no standard errors. Merge or drop these "
        "terms, or use the method 'gibbs', whose priors hold them finite."
        if maximum
        else "Only their priors hold them finite, so the size of their estimates means little."
    )
    names = listing(np.array(spec.data.terms)[separated], 5)
    note = f"There is separation: the terms {names} predict some rows perfectly. {consequence}"
    return [note] if separated.any() else []


def scaling_notes(data: Grouped) -> list[str]:
    """Warn of columns whose units make their coefficients hard to read."""
    odd = (data.x.std(axis=0) > _ODD_SCALE) | (np.abs(data.x).max(axis=0) < 1.0 / _ODD_SCALE)
    note = (
        f"The columns {listing(np.array(data.terms)[odd], 5)} are on a very large or very small "
        "scale. This does no harm to the fit, but scale() would make their coefficients easier to "
        "read."
    )
    return [note] if odd.any() else []


def single_trial_notes(data: Grouped, outcome: Outcome) -> list[str]:
    """Warn of groups that each have one binary outcome, which cannot show how groups differ."""
    return [
        f"No group of {block.name!r} has more than one trial, so its variance is determined only "
        "by the shape of the link, and so is the size of the fixed effects. Take that term out."
        for block in data.blocks
        if outcome.name == "binomial" and block.sum_by_group(data.observed.totals).max() <= 1
    ]
