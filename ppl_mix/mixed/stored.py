"""What a mixed model's fit keeps of its data, so that it can be used without the model."""

from typing import Any

import numpy as np
import xarray as xr

from ppl_mix.data.grouped import Block, Grouped, Observations, Repeated, sort_rows
from ppl_mix.data.packing import labelled
from ppl_mix.errors import InputError
from ppl_mix.mixed.coding import Coding
from ppl_mix.mixed.outcomes import Outcome
from ppl_mix.mixed.outcomes.base import observations
from ppl_mix.mixed.spec import MixedSpec
from ppl_mix.mixed.troubles import separated_terms, separation_notes
from ppl_mix.results.fit import Fit


def _label_effects(fit: Fit, spec: MixedSpec) -> None:
    """Give each block its own variables in place of a sampler's, and in the user's units."""
    flat, found, start = fit.datasets.get("latent_summary", xr.Dataset()), {}, 0
    for each in spec.effects:
        block, (groups, size) = each.block, each.block.shape
        for name in flat.data_vars if "unknown" in flat.dims else ():
            own = flat[name].to_numpy()[start : start + groups * size].reshape(size, groups)
            found[f"{name}{block.suffix}"] = block.dims, own.T
        start += groups * size
        if each.name in (posterior := fit.datasets.get("posterior", xr.Dataset())):
            standard = posterior[each.name]
            posterior[f"u{block.suffix}"] = standard.dims, standard.to_numpy() @ each.z_map.T
    if found:
        fit.datasets["latent_summary"] = labelled(found, spec.data.coords)


def finish(fit: Fit, model: Any) -> None:
    """Add the model's equations and its coding, and then its rows."""
    fit.info["coding"] = model.coding.describe()
    if "optimum" in fit.info:
        fit.info["model"] = model._equations()  # noqa: SLF001
    if "posterior" in fit.datasets:
        _label_effects(fit, model.spec)
        fit.warnings += separation_notes(model.spec, separated_terms(model.spec), maximum=False)
    add_rows(fit, model.spec)


def noise_of(values: Any, outcome: Outcome, repeated: Repeated | None) -> np.ndarray:
    """The family's parameter as [..., 1], or for repeated measures each row's SD as [..., row]."""
    if repeated:
        return np.sqrt(repeated.matrix(values).diagonal(0, -2, -1))[..., repeated.visit]
    return np.asarray(values[outcome.parameter] if outcome.parameter else np.nan)[..., None]


def add_rows(fit: Fit, spec: MixedSpec) -> None:
    """Add the rows, with their fitted values and Pearson residuals."""
    data, outcome = spec.data, spec.outcome
    observed, predictor = data.observed, linear_predictor(fit, data)
    value: Any = noise_of(fit.estimates, outcome, data.repeated)
    with np.errstate(all="ignore"):
        mean = outcome.link.inverse(predictor)
        gap = observed.y / observed.totals - mean
        residual = gap / outcome.variance(mean, observed, value) ** 0.5
    # A mean that is rounded to the end of its range has no variance.
    residual[(observed.totals == 0) | (gap == 0)] = 0.0
    design = {"offset": ((), data.offset), "x": (("term",), data.x)}
    for block in data.blocks:
        design[f"group_number{block.suffix}"] = (), block.group
        design[f"z{block.suffix}"] = block.dims[1:], block.z
    design |= {"total": ((), observed.totals)} if outcome.has_trials else {}
    if data.repeated:
        design["visit_number"] = (), data.repeated.visit
        design["subject_number"] = (), data.repeated.subject
    design |= {"weight": ((), observed.weights)} if data.weighted else {}
    groups: dict[str, dict] = {
        "fitted": {"fitted": ((), mean), "residual": ((), residual)},
        "observed_data": {"y": ((), observed.y)},
        "design": design,
    }
    variables = {
        name: (("row", *dims), x[data.in_table_order])
        for arrays in groups.values()
        for name, (dims, x) in arrays.items()
    }
    whole = labelled(variables, data.coords | {"row": data.row_labels.to_numpy()})
    fit.datasets |= {group: whole[list(arrays)] for group, arrays in groups.items()}


def coding_of(fit: Fit) -> Coding:
    """The coding that a fit was made with."""
    return Coding.restore(fit.info["coding"])


def modes_of(fit: Fit, suffix: str) -> xr.DataArray:
    """The estimates of one block's effects, as [group, effect]."""
    return fit.datasets["latent_summary"][f"random_effect{suffix}"]


def linear_predictor(fit: Fit, data: Grouped) -> np.ndarray:
    """The rows' linear predictor at the estimates."""
    effects = (block.contribution(modes_of(fit, block.suffix).to_numpy()) for block in data.blocks)
    return sum(effects, data.offset + data.x @ fit.estimates["beta"].to_numpy())


def data_of(fit: Fit) -> Grouped:
    """Rebuild the arrays that a fit was made from."""
    if "design" not in fit.datasets:
        raise InputError("This fit was saved without its rows, by release 0.1. Fit it again.")
    design, coding, blocks, repeated = fit.datasets["design"], coding_of(fit), [], None
    arrays = {str(name): np.array(values, order="C") for name, values in design.data_vars.items()}
    for about in coding.blocks:
        modes = modes_of(fit, suffix := about["suffix"])
        groups, effects = (modes[dim].to_numpy().tolist() for dim in modes.dims)
        rows = arrays[f"group_number{suffix}"], arrays[f"z{suffix}"]
        blocks.append(Block(about["name"], suffix, groups, effects, about["correlated"], *rows))
    y = np.array(fit.datasets["observed_data"]["y"], float)
    observed: Observations = observations(y, arrays.get("total"), arrays.get("weight"))
    if structure := coding.formula.structure:
        numbers = arrays["visit_number"], arrays["subject_number"]
        repeated = Repeated(structure.kind, coding.visits, *numbers)
    terms, labels = design["term"].to_numpy().tolist(), design.indexes["row"]
    return sort_rows(terms, arrays["x"], arrays["offset"], observed, blocks, labels, repeated)
