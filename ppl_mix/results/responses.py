"""What immunologists report of a trial, each with an interval."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ppl_mix.data.counts import require_columns
from ppl_mix.data.expressions import as_factor
from ppl_mix.errors import InputError
from ppl_mix.graphs.simulation import well_proportions
from ppl_mix.results.calls import subject_table
from ppl_mix.results.markers import score_weights
from ppl_mix.results.trial_draws import TrialDraws

ANY_SUBSET = "(any)"
_RATE_DRAWS = 8000


def _interval(draws: np.ndarray) -> dict[str, np.ndarray]:
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return {"lower": lower, "upper": upper}


def pooled_wells(counts: pd.DataFrame) -> pd.DataFrame:
    """A row a subject and subset, with the ``count`` and ``total`` of conditions 0 and 1."""
    sums = counts.groupby(["subject", "subset", "stimulated"], sort=False, observed=True)
    return sums[["count", "total"]].sum().unstack("stimulated", fill_value=0)


def with_fisher(calls: pd.DataFrame, counts: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """Add Fisher's one-sided exact test on pooled wells, adjusted by Benjamini and Hochberg."""
    wells = pooled_wells(counts).reindex(pd.MultiIndex.from_frame(calls[["subject", "subset"]]))
    count, total = wells["count"], wells["total"]
    p = stats.hypergeom.sf(count[1] - 1, total.sum(axis=1), count.sum(axis=1), total[1])
    p = np.clip(np.nan_to_num(p, nan=1.0), 0.0, 1.0)
    q = stats.false_discovery_control(p)
    return calls.assign(fisher_p=p, fisher_q=q, fisher_responder=q <= fdr)


def net_responses(draws: TrialDraws, pairs: pd.DataFrame) -> pd.DataFrame:
    """The percentage of parent cells that a response adds, for each of `pairs`."""
    trial = draws.spec.trial
    cells, nets = trial.total * trial.stimulated, []
    for values in draws.each():
        background, proportion = well_proportions(trial, values)
        nets.append(trial.sum_by_pair(cells * (proportion - background)).ravel())
    with np.errstate(invalid="ignore"):
        percent = 100.0 * np.array(nets) / trial.sum_by_pair(cells).ravel()
    index = pd.MultiIndex.from_product([trial.subjects, trial.subsets], names=list(pairs))
    table = pd.DataFrame({"estimate": percent.mean(axis=0), **_interval(percent)}, index)
    wells = pooled_wells(draws.counts)
    shares = 100.0 * wells["count"] / wells["total"]
    observed = (shares[1] - shares[0]).rename("observed")
    return pairs.join(observed, on=list(pairs)).join(table, on=list(pairs))


def arms_of(counts: pd.DataFrame, subjects: Any, arm: str | None) -> dict[Any, np.ndarray]:
    """Which of `subjects` have each value of a subject-level column."""
    if arm is None:
        return {None: np.ones(len(subjects), bool)}
    require_columns(counts, [arm])
    values = counts[arm].groupby(counts["subject"], observed=True)
    for subject in values.nunique().loc[lambda n: n > 1].index[:1]:
        raise InputError(
            f"{arm!r} is not a subject-level column: it varies within {str(subject)!r}."
        )
    factor = as_factor(values.first().reindex(subjects))
    arms = {level: factor.codes == k for k, level in enumerate(factor.categories)}
    return arms | ({"(missing)": factor.codes < 0} if (factor.codes < 0).any() else {})


def _rates(draws: TrialDraws, summary: xr.Dataset, arm: str | None) -> dict[Any, dict[str, Any]]:
    """For each arm: its subjects, its mean probability, and draws of its population's rate."""
    own = summary.sel(subset=draws.spec.trial.subsets)
    z, measured = draws.latent("z"), own["measured"].to_numpy()
    z = np.dstack([z, z.any(axis=2)])
    prob = np.column_stack([own["prob"], subject_table(summary)["prob"]])
    measured, found = np.column_stack([measured, measured.any(axis=1)]), {}
    rng, copies = np.random.default_rng(0), -(-_RATE_DRAWS // len(z))
    for level, members in arms_of(draws.counts, draws.spec.trial.subjects, arm).items():
        chosen = measured & members[:, None]
        subjects, responders = chosen.sum(axis=0), np.tile((z * chosen).sum(axis=1), (copies, 1))
        with np.errstate(invalid="ignore"):
            mean = (prob * chosen).sum(axis=0) / subjects
        # Jeffreys's beta adds the sampling of subjects to the doubt about who responded.
        rates = rng.beta(responders + 0.5, subjects - responders + 0.5) + 0.0 * mean
        found[level] = {"subjects": subjects, "estimate": mean, "draws": rates}
    return found


def _with_estimate(estimate: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
    ends = _interval(draws)
    lower, upper = np.minimum(ends["lower"], estimate), np.maximum(ends["upper"], estimate)
    return {"estimate": estimate, "lower": lower, "upper": upper}


def response_rates(draws: TrialDraws, summary: xr.Dataset, arm: str | None) -> pd.DataFrame:
    """The share of responders in each subset and arm."""
    subsets, parts = [*draws.spec.trial.subsets, ANY_SUBSET], []
    for level, found in _rates(draws, summary, arm).items():
        keys = {"subset": subsets} | ({} if arm is None else {"arm": level})
        rate = _with_estimate(found["estimate"], found["draws"])
        parts.append(pd.DataFrame({**keys, "subjects": found["subjects"], **rate}))
    return pd.concat(parts, ignore_index=True)


def rate_differences(draws: TrialDraws, summary: xr.Dataset, arm: str) -> pd.DataFrame:
    """Each arm's response rates less the first arm's."""
    (reference, first), *others = _rates(draws, summary, arm).items()
    if not others:
        raise InputError(f"{arm!r} has only one value, so there are no arms to compare.")
    parts = []
    for level, found in others:
        gaps = (found[key] - first[key] for key in ("estimate", "draws"))
        keys = {
            "subset": [*draws.spec.trial.subsets, ANY_SUBSET],
            "arm": level,
            "reference": reference,
        }
        parts.append(pd.DataFrame({**keys, **_with_estimate(*gaps)}))
    return pd.concat(parts, ignore_index=True)


def scores(draws: TrialDraws, summary: xr.Dataset) -> pd.DataFrame:
    """Each subject's functionality and polyfunctionality."""
    means, subsets = subject_table(summary), list(summary["subset"].to_numpy())
    fitted, parts = pd.Index(subsets).get_indexer(draws.spec.trial.subsets), []
    for name, weight in score_weights(subsets, summary["measured"].to_numpy()).items():
        score = _with_estimate(means[name], (draws.latent("z") * weight[:, fitted]).sum(axis=2))
        parts.append(pd.DataFrame({"subject": means["subject"], "score": name, **score}))
    return pd.concat(parts, ignore_index=True)


def coupling_network(draws: TrialDraws, table: pd.DataFrame) -> pd.DataFrame:
    """For each pair of subsets, its coupling and the correlation of its responses."""
    subsets = draws.spec.trial.subsets
    if draws.spec.options.by_subject:
        raise InputError("With level='subject' all subsets respond together: there is no network.")
    network = pd.DataFrame(itertools.combinations(subsets, 2), columns=["subset", "other"])
    gamma = table.loc[
        table.index.str.startswith("gamma"), ["estimate", "lower", "upper"]
    ].to_numpy()
    ends = np.broadcast_to(gamma if len(gamma) else 0.0, (len(network), 3))
    network[["gamma", "gamma_lower", "gamma_upper"]] = ends
    correlations = []
    for z in draws.latent("z"):
        centred = z - z.mean(axis=0)
        centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-12)
        correlations.append((centred.T @ centred)[np.triu_indices(len(subsets), 1)])
    interval = {f"correlation_{k}": v for k, v in _interval(np.array(correlations)).items()}
    return network.assign(correlation=np.mean(correlations, axis=0), **interval)
