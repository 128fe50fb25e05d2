"""Each subject's true response at one visit, as far as the counts tell it.

A regression on the observed net is diluted by counting noise. One on the posterior mean of the true
value is not, which is called regression calibration.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ppl_mix.study.calls import groups_of
from ppl_mix.study.endpoints import find_endpoints

PLACES = ["antigen", "parent", "endpoint"]


class Marker(NamedTuple):
    """One marker's posterior means and variances, by subject."""

    place: dict[str, Any]
    kind: str  # "response" or "magnitude"
    subjects: pd.Series
    mean: np.ndarray
    variance: Any = 0.0
    scale: str = ""  # of a magnitude, in words
    is_exact: bool = False  # whether it is a column of the user's own


def _true_nets(study: Any, endpoint: Any) -> np.ndarray | None:
    """Return draws [draw, sample, antigen or group] of the nets, if the model makes the calls."""
    if study.plan.rule != "model" or (nets := study.posterior.nets(endpoint)) is None:
        return None
    sums = [nets[..., x.members].sum(axis=-1) for x in groups_of(study.coded, study.plan).values()]
    return study.coded.scale * np.dstack([nets, *sums])


def markers_of(study: Any, rows: pd.DataFrame, floor: float) -> Iterator[Marker]:
    """Yield the response and the magnitude of each line of one visit's calls."""
    coded, plan, keys = study.coded, study.plan, [x for x in PLACES if x in rows]
    logged = f"log10 of the net response plus {floor:g}{' ' * (coded.unit != '%')}{coded.unit}"
    for endpoint in find_endpoints(coded, plan.expressions)[0]:
        lines = rows[rows["endpoint"] == endpoint.name]
        lines = lines[lines["parent"].cat.codes == endpoint.parent] if "parent" in rows else lines
        nets = _true_nets(study, endpoint) if len(lines) and endpoint.weights is None else None
        for labels, own in lines.groupby(keys, observed=True):
            place, subjects = dict(zip(keys, labels, strict=True)), own["subject"]
            responds = own["prob" if plan.rule == "model" else "responder"].to_numpy(float)
            yield Marker(place, "response", subjects, responds)
            unit, net = plan.unit(place.get("antigen"), endpoint.name, ""), own["net"].to_numpy()
            if not unit.startswith("Net"):
                yield Marker(place, "magnitude", subjects, net, scale=unit.lower())
            elif nets is not None:
                antigen = own["antigen"].cat.codes.iloc[0] if "antigen" in own else 0
                logs = np.log10(nets[:, own["sample"], antigen].astype(float) + floor)
                yield Marker(place, "magnitude", subjects, logs.mean(0), logs.var(0), logged)
            elif not np.isnan(net).all():
                logs = np.log10(net.clip(0.0) + floor)
                yield Marker(place, "magnitude", subjects, logs, scale=logged)
