"""Checks of a responder model against its table."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.data.labels import label_text
from ppl_mix.data.packing import labelled
from ppl_mix.distributions import sensitivity
from ppl_mix.errors import listing
from ppl_mix.responder.joint_draws import JointDraws
from ppl_mix.responder.simulation import draw_counts, draw_latent, well_proportions
from ppl_mix.results import for_arviz
from ppl_mix.results.checking.findings import Checked
from ppl_mix.results.fit import Fit
from ppl_mix.results.for_arviz import Groups
from ppl_mix.results.replicates import predictive_data

_DISPERSION_DRAWS = 40
_EXCESS, _EXCESS_ERRORS = 1.25, 4.0


def _by_draw(draws: JointDraws, rows: list[np.ndarray], dim: str, labels: list) -> xr.Dataset:
    kept = draws.both
    values = np.reshape(rows, (kept.sizes["chain"], kept.sizes["draw"], -1))
    coords = {"draw": kept["draw"].to_numpy(), dim: labels}
    return labelled({"count": (("chain", "draw", dim), values)}, coords)


def replicated_counts(draws: JointDraws, seed: int | None) -> np.ndarray:
    """Simulate whole new trials [draw, row]: new subjects, in wells of the same sizes."""
    coded, rng = draws.spec.coded, np.random.default_rng(seed)
    law, found = draws.spec.well_law, []
    for values in draws.each():
        values |= draw_latent(rng, coded.shape, values)
        if law:
            values["w"] = law.draw(rng, values["w"].shape)
        found.append(draw_counts(rng, coded, values))
    return np.array(found)


def replicates(draws: JointDraws, seed: int | None) -> Any:
    """Return simulated new trials beside the observed one, for ArviZ."""
    coded, sizes = draws.spec.coded, draws.both.sizes
    rows = np.flatnonzero(~draws.counts["subset"].isin(list(coded.set_aside)))
    new = replicated_counts(draws, seed).reshape(sizes["chain"], sizes["draw"], -1)
    observed = xr.DataArray(coded.count, {"row": rows}, "row", "count")
    return predictive_data(draws.parameters, new, observed)


def subject_log_likelihood(draws: JointDraws, seed: int | None) -> dict[str, xr.Dataset]:
    """Each subject's log-likelihood at each draw, with its own variables integrated out."""
    from ppl_mix.responder.em.integral import Integral
    from ppl_mix.responder.sampler import ResponderEngine

    engine, rng = ResponderEngine(draws.spec, set()), np.random.default_rng(seed)
    integral, found = None, []
    for values in draws.each():
        engine.set_parameters(values)
        integral = integral or Integral(engine, draws.arrays)
        found.append(integral(512 if integral.jointly else 128, rng))
    pointwise = _by_draw(draws, found, "subject", draws.spec.coded.subjects)
    return {"posterior": draws.parameters, "log_likelihood": pointwise}


def _excess(misfits: list[np.ndarray]) -> np.ndarray:
    """The ratio of a misfit to its replicates', where that is clearly too high, else 0."""
    seen, replicated = np.array(misfits).swapaxes(0, 1)
    ratio = seen.mean(axis=0) / np.maximum(replicated.mean(axis=0), 1e-12)
    beyond = (seen - replicated).mean(axis=0) > _EXCESS_ERRORS * replicated.std(axis=0)
    return np.where(beyond & (ratio > _EXCESS) & (len(seen) > 9), ratio, 0.0)


def dispersion_warnings(draws: JointDraws) -> list[str]:
    """Say if the wells lie further from their fitted values than replicates of them do."""
    coded, rng, options = draws.spec.coded, np.random.default_rng(0), draws.spec.options
    by_subset, by_well = [], []
    for values in draws.each(_DISPERSION_DRAWS):
        # On this scale a binomial count has about the same variance whatever its mean.
        centre = np.arcsin(np.sqrt(well_proportions(coded, values)[1]))
        variance = 1.0 / (coded.total + 0.5)
        if "sigma" in values:
            variance += (values["sigma"][coded.subset] * np.sin(centre)) ** 2
        both = np.array([coded.count, draw_counts(rng, coded, values)])
        shares = (both + 0.25) / (coded.total + 0.5)
        errors = (np.arcsin(np.sqrt(shares)) - centre) / np.sqrt(variance) * (coded.total > 0)
        by_subset.append(np.array([np.bincount(coded.subset, each**2) for each in errors]))
        sums = [np.bincount(2 * coded.subject + coded.stimulated, each) for each in errors]
        by_well.append(np.square(sums).sum(axis=1))
    ratios, found = _excess(by_subset), []
    if worst := [coded.subsets[k] for k in np.argsort(-ratios) if ratios[k]]:
        remedy = "Look for outlying wells" if options.overdispersion else "Use overdispersion=True"
        found.append(
            f"The counts are more dispersed than the model allows in {listing(worst, 4)}, by up "
            f"to {ratios.max():.1f} times, so there may be more false calls than stated. {remedy}"
            f"{'' if options.additive else ', and try the additive effect'}."
        )
    elif _excess(by_well):
        found.append(
            "Some wells are high or low in many subsets at once, which the model does not allow "
            "for, so there may be more false calls than stated. Look for outlying wells and for "
            "subsets that share cells, or call at a lower FDR."
        )
    return found


def check(fit: Fit, rng: np.random.Generator) -> Checked:
    """Check a responder model's fit by subset, plate and batch."""
    from ppl_mix.assay.misfit import check_wells  # slow to import

    draws = JointDraws.of(fit)
    coded, law, every = draws.spec.coded, draws.spec.well_law, list(draws.each(100))

    def draw(responding: bool) -> np.ndarray:
        values = dict(every[rng.integers(len(every))])
        values["z"] = values["z"] * responding
        if law and not responding:
            values["w"] = law.draw(rng, values["w"].shape)
        return draw_counts(rng, coded, values)

    rows = {"count": coded.count, "total": coded.total, "sample": coded.subject, "visit": 0}
    rows |= {"row": np.flatnonzero(~draws.counts["subset"].isin(list(coded.set_aside)))}
    rows |= {"antigen": coded.stimulated - 1, "feature": coded.subset, "declared": False}
    rows["subset"] = np.array(list(map(label_text, coded.subsets)))[coded.subset]
    return check_wells(rng, draws.counts, pd.DataFrame(rows), draw, [])


def pointwise(fit: Fit, by: Any, rng: np.random.Generator) -> Groups:
    """Return the draws with their replicates, and each subject's log-likelihood."""
    for_arviz.check_by(by, ["subject"])
    draws, seed = JointDraws.of(fit), int(rng.integers(2**31))
    return for_arviz.groups_of(replicates(draws, seed)) | subject_log_likelihood(draws, seed)


def priors(model: Any, groups: Groups, rng: np.random.Generator) -> Groups:
    """Return draws of the prior, replicates from them, and the posterior draws' log priors."""
    logs = for_arviz.root_log_priors(model.graph, draws := groups["posterior"])
    if "Sigma" in draws:
        logs["Sigma"] = sensitivity.of_covariance(model.spec.covariance, draws["Sigma"].to_numpy())
    return for_arviz.graph_priors(model.graph, groups, rng) | for_arviz.log_prior_group(logs, draws)
