"""What a fit takes over from its model, so that it can be saved and read without it."""

import dataclasses

import numpy as np
import xarray as xr
from scipy.special import expit

from ppl_mix.assay.table_checks import table_warnings
from ppl_mix.data.design import Terms
from ppl_mix.data.packing import labelled
from ppl_mix.mixed.prediction import describe_coding
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.mixture.spec import MixtureSpec
from ppl_mix.responder.checks import dispersion_warnings
from ppl_mix.responder.responses import pooled_wells
from ppl_mix.responder.spec import ResponderSpec
from ppl_mix.results.fit import Fit

_GRID = 300


def add_trial(result: Fit, spec: ResponderSpec) -> None:
    """Give the fit a probability for every pair in the table, and check it against the counts."""
    coded, options = spec.coded, dataclasses.asdict(spec.options)
    del options["chosen"]
    result.info["declaration"] = options | dict(
        zip(("baseline", "response"), coded.formulas, strict=True)
    )
    result.set_aside, result._counts = dict(coded.set_aside), coded.table

    summary = result._groups["latent_summary"]
    subsets = [*coded.subsets, *coded.set_aside]
    summary = summary.reindex(subset=subsets, fill_value={"prob": 0.0})
    cells = (
        pooled_wells(coded.table)["total"][1]
        .unstack()
        .reindex(index=coded.subjects, columns=subsets)
    )
    # Without stimulated cells a probability is only what the others suggest, and makes no call.
    tested = (cells > 0).to_numpy()
    if spec.options.by_subject:
        tested = tested.any(axis=1, keepdims=True) & cells.notna().to_numpy()
    pair = ("subject", "subset")
    result._groups["latent_summary"] = summary.assign(
        measured=(pair, cells.notna().to_numpy()), tested=(pair, tested)
    )
    used = [name for formula in coded.formulas for name in Terms(formula).columns]
    result.warnings += table_warnings(coded.table, used)
    if "latent" in result._groups:
        result.warnings += dispersion_warnings(result._trial)


def add_mixed(result: Fit, spec: MixedSpec) -> None:
    """Add what prediction needs, and the rows' fitted values and Pearson residuals."""
    data, estimates = spec.data, result.estimates
    result.info["coding"] = describe_coding(data.coding, data.totals is not None)
    effects = result._groups["latent_summary"]["random_effect"].to_numpy()[data.group]
    fitted = data.offset + data.x @ estimates["beta"].to_numpy() + (data.z * effects).sum(axis=1)
    with np.errstate(all="ignore"):
        if data.totals is None:
            residual = (data.y - fitted) / estimates["sigma"].item()
        else:
            fitted = expit(fitted)
            residual = (data.y - data.totals * fitted) / np.sqrt(
                data.totals * fitted * (1 - fitted)
            )
    result._groups["fitted"] = xr.Dataset(
        {"fitted": ("row", fitted), "residual": ("row", residual)}
    )


def add_mixture(result: Fit, spec: MixtureSpec) -> None:
    """Add the observations, and each component's weighted density over their range."""
    values = {str(name): each.to_numpy() for name, each in result.estimates.items()}
    if spec.known is None:
        margin = 0.05 * np.ptp(spec.y)
        grid = np.linspace(spec.y.min() - margin, spec.y.max() + margin, _GRID)
        logs = dataclasses.replace(spec, y=grid).log_joint(values)
    else:
        # The known densities were evaluated at the observations only.
        distinct, places = np.unique(spec.y, return_index=True)
        some = np.unique(np.linspace(0, len(distinct) - 1, _GRID).round().astype(int))
        grid, logs = distinct[some], spec.log_joint(values)[:, places[some]]
    result._groups["density"] = labelled(
        {"density": (("component", "y"), np.exp(logs))}, {"y": grid}
    )
    result._groups["observed_data"] = labelled({"y": ("observation", spec.y)}, spec.packing.coords)
