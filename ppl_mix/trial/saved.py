"""What a trial's fit saves, so that its tables do not depend on a later release's rules.

Besides the draws and the probabilities, that is the coding of the table, the constants that stage
two was given, the least probability of a call, and the tables of shifts and of doubtful wells.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.assay.unions import Union
from ppl_mix.results.fit import Fit
from ppl_mix.trial import format_3
from ppl_mix.trial.noise.held import Held
from ppl_mix.trial.parameters import RESPONSES, in_stage
from ppl_mix.trial.structure import Structure
from ppl_mix.trial_table.coding import CodedTrial

MODEL_VERSION = 3  # of the equations. Raise it with any change in what a saved parameter means.


def _dataset(arrays: dict[str, Any]) -> xr.Dataset:
    """Hold arrays of any shapes side by side."""
    dims = {name: [f"{name}_{k}" for k in range(np.ndim(x))] for name, x in arrays.items()}
    return xr.Dataset({name: (dims[name], x) for name, x in arrays.items()})


def keep_structure(fit: Fit, structure: Structure, **more: np.ndarray) -> None:
    """Give a fit the coding of its table, and what that settled about the model."""
    coded = structure.coded
    fit.datasets["coding"] = xr.Dataset({k: ("entry", x.to_numpy()) for k, x in coded.rows.items()})
    settled = {
        name: getattr(structure, name) for name in ("shifted_blocks", "centre", "usual_visit")
    }
    fit.datasets["structure"] = _dataset(settled | {"visit_weights": structure.visits[1]} | more)
    fit.info["declaration"] = fit.info.get("declaration", {}) | {
        "columns": {role: coded.table.columns.get_loc(x) for role, x in coded.columns.items()},
        "batch": [coded.table.columns.get_loc(name) for name in coded.batch],
        "batch_is_guessed": coded.batch_is_guessed,
        "fitted_features": coded.fitted_features,
        "unions": [[list(map(int, x.parts)), x.lacking] for x in coded.unions],
        "visits": structure.visits[0],
    }


def keep_held(fit: Fit, held: Held) -> None:
    """Give a fit the constants of stage two."""
    fit.datasets["held"] = _dataset(held._asdict())


def coding_of(fit: Fit) -> CodedTrial:
    """Rebuild the coded table. A fit from ``apply_to`` has the earlier samples in it too."""
    rows = pd.DataFrame({name: x.to_numpy() for name, x in fit.datasets["coding"].items()})
    about, table = fit.info["declaration"], fit.tables.get("all_counts", fit.tables["counts"])
    columns = {role: table.columns[place] for role, place in about["columns"].items()}
    unions = [Union(*each) for each in about.get("unions", [])]
    batch = [table.columns[place] for place in about.get("batch", [])]
    guessed = about.get("batch_is_guessed", False)
    return CodedTrial(table, columns, rows, about["fitted_features"], unions, batch, guessed)


def structure_of(fit: Fit) -> Structure:
    """Rebuild the structure as it was when the fit was made."""
    settled: dict[Any, Any] = {name: x.to_numpy() for name, x in fit.datasets["structure"].items()}
    settled["visits"] = fit.info["declaration"]["visits"], settled.pop("visit_weights")
    return Structure(coding_of(fit), settled)


def held_of(fit: Fit) -> Held:
    """Return the constants that stage two was given."""
    arrays = (fit.datasets["held"][name].to_numpy() for name in Held._fields)
    return Held._make(np.array(x, order="C") if x.ndim else float(x) for x in arrays)


def draws_of(fit: Fit) -> dict[str, np.ndarray]:
    """Return the draws of stage two's parameters, with the chains one after the other."""
    posterior = fit.datasets["posterior"]
    if fit.info["declaration"]["model_version"] == format_3.MODEL_VERSION:
        posterior = format_3.with_rates_by_block(posterior)
    names = [name for name in in_stage(RESPONSES) if name in posterior]
    return {name: np.concatenate(posterior[name].to_numpy()) for name in names}
