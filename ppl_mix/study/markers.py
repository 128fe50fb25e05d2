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


def _true_nets(study: Any, endpoint: Any, lines: pd.DataFrame) -> np.ndarray | None:
    """Return draws [draw, sample, antigen or group] of the nets, if the model makes the calls."""
    if study.plan.rule != "model" or endpoint.weights is not None:
        return None
    if (nets := study.posterior.nets(endpoint)) is None:
        return None
    # A sum that lacks a member would be too small.
    tested, single = np.zeros(nets.shape[1:], bool), lines[~lines["is_group"]]
    tested[single["sample"], single["antigen"].cat.codes if "antigen" in single else 0] = True
    nets = np.where(tested, nets, np.nan)
    sums = [nets[..., x.members].sum(axis=-1) for x in groups_of(study.coded, study.plan).values()]
    return study.coded.scale * np.dstack([nets, *sums])


def _score_variances(study: Any, endpoint: Any) -> np.ndarray:
    """Return them as [sample, antigen or group]. A group's score is its members' mean."""
    own = study.posterior.score_variance(endpoint)
    groups = groups_of(study.coded, study.plan).values()
    return np.column_stack([own, *(own[:, x.members].mean(1) / len(x.members) for x in groups)])


def _magnitude(study: Any, endpoint: Any, own: pd.DataFrame, nets: Any, floor: float) -> tuple:
    """Return one line's means, variances and scale. The means are NaN where there is none."""
    coded, net = study.coded, own["net"].to_numpy()
    antigen = int(own["antigen"].cat.codes.iloc[0]) if "antigen" in own else 0
    unit = study.plan.unit(own["antigen"].iloc[0] if "antigen" in own else None, endpoint.name, "")
    if unit == "Score" and study.plan.rule == "model":
        return net, _score_variances(study, endpoint)[own["sample"], antigen], "score"
    if not unit.startswith("Net"):
        return net, 0.0, unit.lower()
    scale = (
        f"log10 of the net response plus {floor:g}{' ' if coded.unit != '%' else ''}{coded.unit}"
    )
    if nets is None:
        return np.log10(net.clip(0.0) + floor), 0.0, scale
    logs = np.log10(nets[:, own["sample"], antigen].astype(float) + floor)
    return logs.mean(axis=0), logs.var(axis=0), scale


def markers_of(study: Any, rows: pd.DataFrame, floor: float) -> Iterator[Marker]:
    """Yield the response and the magnitude of each line of one visit's calls."""
    plan, keys = study.plan, [x for x in PLACES if x in rows]
    for endpoint in find_endpoints(study.coded, plan.expressions)[0]:
        lines = rows[rows["endpoint"] == endpoint.name]
        lines = lines[lines["parent"].cat.codes == endpoint.parent] if "parent" in rows else lines
        nets = _true_nets(study, endpoint, lines) if len(lines) else None
        for labels, own in lines.groupby(keys, observed=True):
            place, subjects = dict(zip(keys, labels, strict=True)), own["subject"]
            responds = own["prob" if plan.rule == "model" else "responder"].to_numpy(float)
            yield Marker(place, "response", subjects, responds)
            found = Marker(
                place, "magnitude", subjects, *_magnitude(study, endpoint, own, nets, floor)
            )
            if not np.isnan(found.mean).all():
                yield found
