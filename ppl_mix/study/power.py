"""The power of a planned trial of two arms, given the errors that its calls would make."""

import warnings
from bisect import bisect_left
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.prevalence import RATES, log_likelihoods, posterior_chances
from ppl_mix.assay.rule import Rule
from ppl_mix.constants import FDR
from ppl_mix.data.cells import to_numbers
from ppl_mix.data.labels import label_text, listed
from ppl_mix.errors import FitWarning, InputError, check_choice, check_count, check_fdr
from ppl_mix.inference.fitting import choose_seed
from ppl_mix.inference.machine import one_thread
from ppl_mix.results.fit import Fit
from ppl_mix.study import proportions
from ppl_mix.study.comparisons import FEWEST
from ppl_mix.study.design import lay_out, only_one
from ppl_mix.study.differences import LEVEL, binomials
from ppl_mix.study.endpoints import find_endpoints
from ppl_mix.study.plan import Plan
from ppl_mix.trial.planned import Pilot
from ppl_mix.trial.result import TrialFit, endpoints_of
from ppl_mix.trial.saved import coding_of

_RESAMPLES, _MOST_SUBJECTS = 400, 2000


@lru_cache(32)
def _rejections(size: int, test: str) -> np.ndarray:
    """Mark the numbers of calls [first arm, second arm] at which the test rejects."""
    x, y = np.ogrid[: size + 1, : size + 1]

    def rejects(table: Any) -> bool:
        return bool(getattr(proportions, test)(int(table[0]), size, int(table[1]), size) <= LEVEL)

    if test == "barnard":  # whose p-value falls as its statistic rises
        scores = proportions.pooled_z(x, size, y, size)
        tables: Any = np.transpose(np.unravel_index(scores.argsort(axis=None), scores.shape))
        least = np.r_[np.sort(scores, axis=None), np.inf][bisect_left(tables, True, key=rejects)]
        return scores >= least * (1.0 - 1e-9)
    fewest = []  # calls in one arm, for each total, at which Fisher's test rejects
    for total in range(2 * size + 1):
        tables = [(k, total - k) for k in range((total + 1) // 2, min(total, size) + 1)]
        fewest.append(tables[0][0] + bisect_left(tables, True, key=rejects))
    return np.maximum(x, y) >= np.array(fewest)[x + y]


def _calls(log_ratio: np.ndarray, above: np.ndarray, rate: float, rule: Rule, fdr: float) -> Any:
    """Call new samples [responds, sample] as one trial would, in which so many respond."""
    weights = np.broadcast_to([[1.0 - rate], [rate]], log_ratio.shape).ravel()
    ratios, above = log_ratio.ravel(), above.ravel()
    prob = posterior_chances(ratios, RATES[(weights @ log_likelihoods(ratios)).argmax()])
    order, q = np.argsort(-prob), np.empty(len(prob))
    pooled = (weights * above)[order]
    q[order] = np.cumsum(pooled * (1.0 - prob[order])) / np.cumsum(pooled).clip(1e-300)
    return (above & rule.passes(fdr, q, prob, np.exp(ratios))).reshape(log_ratio.shape)


def _pilot(fit: Any, visit: Any, antigen: Any, parent: Any, endpoint: Any) -> Pilot:
    if not isinstance(fit, TrialFit):
        raise InputError(f"power needs the fit of a TrialModel, not a {type(fit).__name__}.")
    if endpoints_of(fit) is None:
        raise InputError("This fit was made by an earlier release. Fit its counts again.")
    coded, places = coding_of(fit), {}
    design = lay_out(coded, Plan())
    for role, given in {"antigen": antigen, "parent": parent}.items():
        labels = list(coded.labels(role, [role])[role]) if role in coded.columns else []
        chosen = only_one(given, labels, role)
        places[role] = labels.index(chosen) if labels else 0
    visit, samples = only_one(visit, design.levels("visit"), "visit"), design.samples
    at_visit = np.ones(len(samples), bool) if visit is None else samples["visit"] == visit
    found = [
        x for x in find_endpoints(coded, {endpoint: endpoint})[0] if x.parent == places["parent"]
    ]
    if not (members := sorted(k for x in found for k in x.members if k < coded.fitted_features)):
        raise InputError(
            f"The pilot has no fitted subset of {label_text(endpoint)!r} in that parent."
        )
    return Pilot(fit, coded.owner[at_visit, places["antigen"]], places["antigen"], members)


def _counts(name: str, given: Any, least: int) -> list[Any]:
    whole = [int(x) if isinstance(x, float) and x.is_integer() else x for x in listed(given)]
    return [check_count(name, each, least) for each in whole] or [None]


def power(
    fit: Fit,
    subjects: int | Sequence[int],
    rates: Sequence[float],
    *,
    visit: Any = None,
    antigen: Any = None,
    parent: Any = None,
    endpoint: str = "any",
    cells: int | Sequence[int] | None = None,
    replicates: int | Sequence[int] | None = None,
    fdr: float = FDR,
    rate_test: str = "barnard",
    seed: int | None = None,
) -> pd.DataFrame:
    """Say what subjects, cells and replicate wells buy in a trial that compares two arms' rates.

    New samples are made from the pilot's own backgrounds and responses, and are called as a study
    would call them. That gives the calls' errors, and from those follows the power of the
    two-sided test at the 5% level.

    Parameters
    ----------
    fit : TrialFit
        The pilot, whose responses are taken to be as large as the next trial's.
    subjects : int or list of int
        The number in each arm.
    rates : pair of float
        The shares of the two arms that truly respond.
    visit, antigen, parent : optional
        Those of the pilot to go by. Leave out one that is the only one.
    endpoint : str
        A subset or an expression, as in :func:`analyse`. By default a response in any subset.
    cells : int or list of int, optional
        The parent cells in each well. By default they vary as in the pilot.
    replicates : int or list of int, optional
        The stimulated wells of each sample, and as many controls. By default as in the pilot.
    fdr, rate_test
        As in :func:`analyse`.
    seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        A row for each combination of ``subjects``, ``cells`` and ``replicates``, with the calls'
        ``sensitivity`` and ``false_positive_rate``, and the ``power``. Its 95% interval from
        ``lower`` to ``upper`` comes from resampling the pilot's samples. Where the cells or the
        replicates are the pilot's, the table has their median. ``plots.power`` draws it.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> fit = ppl_mix.fit(ppl_mix.TrialModel(counts, known_negative={"visit": "day0"}), seed=1)
    >>> place = {"visit": "day28", "antigen": "Env", "parent": "CD4"}
    >>> table = ppl_mix.power(fit, [10, 100], (0.3, 0.6), **place, seed=1)
    >>> (table["power"] > 0.8).tolist()
    [False, True]
    """
    check_fdr(fdr)
    check_choice("rate_test", rate_test, ["barnard", "fisher"])
    shares = to_numbers(pd.Series(listed(rates), dtype=object)).to_numpy()
    if len(shares) != 2 or not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(
            f"rates must be two shares between 0 and 1, as in (0.3, 0.6), not {rates}."
        )
    sizes = _counts("subjects", subjects, FEWEST)
    if sizes == [None] or max(sizes) > _MOST_SUBJECTS:
        raise InputError(f"subjects must be the numbers in an arm, up to {_MOST_SUBJECTS}.")
    wells = list(product(_counts("cells", cells, 1), _counts("replicates", replicates, 1)))
    seed, rows = choose_seed(seed), []
    with one_thread():
        pilot = _pilot(fit, visit, antigen, parent, endpoint)
        rule = Rule.saved_in(fit.datasets["latent_summary"].attrs)
        resampled = np.random.default_rng(seed).exponential(size=(_RESAMPLES, len(pilot.samples)))
        for planned in wells:
            new = pilot.judged(np.random.default_rng(seed), *planned)
            called = _calls(new.log_ratio, new.above, shares.mean(), rule, fdr)
            weights = np.vstack([np.ones(len(pilot.samples)), resampled])[:, new.source]
            false, true = ((weights * called).sum(axis=-1) / weights.sum(axis=-1)).T
            for size in sizes:
                first, second = (binomials(size, x * true + (1.0 - x) * false) for x in shares)
                found = ((first @ _rejections(size, rate_test)) * second).sum(axis=1)
                lower, upper = np.quantile(found[1:], [0.025, 0.975])
                rows.append(
                    (size, new.cells, new.replicates, true[0], false[0], found[0], lower, upper)
                )
    if not fit.converged:
        warnings.warn("The pilot's fit has not converged, so do not rely on this.", FitWarning, 2)
    columns = ["subjects", "cells", "replicates", "sensitivity", "false_positive_rate", "power"]
    table = pd.DataFrame(rows, columns=[*columns, "lower", "upper"])
    return table.sort_values(columns[:3], ignore_index=True)
