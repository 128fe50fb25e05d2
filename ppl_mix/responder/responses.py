"""What immunologists report of a trial, each with an interval."""

import itertools
from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.assay.calls import fisher_columns, subject_table
from ppl_mix.assay.scores import score_weights
from ppl_mix.assay.wells import paired_wells, pooled_wells
from ppl_mix.errors import InputError
from ppl_mix.responder.joint_draws import JointDraws
from ppl_mix.responder.simulation import well_proportions


def _interval(draws: np.ndarray) -> dict[str, np.ndarray]:
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return {"lower": lower, "upper": upper}


def with_fisher(
    calls: pd.DataFrame, counts: pd.DataFrame, set_aside: Collection, fdr: float
) -> pd.DataFrame:
    """Add Fisher's test on pooled wells to the calls."""
    pairs = paired_wells(counts).reindex(pd.MultiIndex.from_frame(calls[["subject", "subset"]]))
    return calls.assign(**fisher_columns(pairs, ~calls["subset"].isin(list(set_aside)), fdr))


def net_responses(draws: JointDraws, pairs: pd.DataFrame) -> pd.DataFrame:
    """The percentage of parent cells that a response adds, for each of `pairs`."""
    coded = draws.spec.coded
    cells, nets = coded.total * coded.stimulated, []
    for values in draws.each():
        background, proportion = well_proportions(coded, values)
        nets.append(coded.sum_by_pair(cells * (proportion - background)).ravel())
    with np.errstate(invalid="ignore"):
        percent = 100.0 * np.array(nets) / coded.sum_by_pair(cells).ravel()
    index = pd.MultiIndex.from_product([coded.subjects, coded.subsets], names=list(pairs))
    table = pd.DataFrame(with_estimate(percent.mean(axis=0), percent), index)
    wells = pooled_wells(draws.counts)
    shares = 100.0 * wells["count"] / wells["total"]
    observed = (shares[1] - shares[0]).rename("observed")
    return pairs.join(observed, on=list(pairs)).join(table, on=list(pairs))


def with_estimate(estimate: np.ndarray, draws: np.ndarray) -> dict[str, np.ndarray]:
    """An estimate, and the 95% interval of its draws, widened to hold it."""
    ends = _interval(draws)
    lower, upper = np.minimum(ends["lower"], estimate), np.maximum(ends["upper"], estimate)
    return {"estimate": estimate, "lower": lower, "upper": upper}


def scores(draws: JointDraws, summary: xr.Dataset) -> pd.DataFrame:
    """Each subject's functionality and polyfunctionality."""
    means, subsets = subject_table(summary), list(summary["subset"].to_numpy())
    fitted, parts = pd.Index(subsets).get_indexer(draws.spec.coded.subsets), []
    for name, weight in score_weights(subsets, summary["measured"].to_numpy()).items():
        score = with_estimate(means[name], (draws.arrays["z"] * weight[:, fitted]).sum(axis=2))
        parts.append(pd.DataFrame({"subject": means["subject"], "score": name, **score}))
    return pd.concat(parts, ignore_index=True)


def coupling_network(draws: JointDraws, table: pd.DataFrame) -> pd.DataFrame:
    """For each pair of subsets, its coupling and the correlation of its responses."""
    subsets = draws.spec.coded.subsets
    if draws.spec.options.by_subject:
        raise InputError("With level='subject' all subsets respond together: there is no network.")
    network = pd.DataFrame(itertools.combinations(subsets, 2), columns=["subset", "other"])
    gamma = table.loc[
        table.index.str.startswith("gamma"), ["estimate", "lower", "upper"]
    ].to_numpy()
    ends = np.broadcast_to(gamma if len(gamma) else 0.0, (len(network), 3))
    network[["gamma", "gamma_lower", "gamma_upper"]] = ends
    correlations = []
    for z in draws.arrays["z"]:
        centred = z - z.mean(axis=0)
        centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-12)
        correlations.append((centred.T @ centred)[np.triu_indices(len(subsets), 1)])
    interval = {f"correlation_{k}": v for k, v in _interval(np.array(correlations)).items()}
    return network.assign(correlation=np.mean(correlations, axis=0), **interval)
