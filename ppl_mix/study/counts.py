"""What the counts alone say of each endpoint: its net response, and the two classical rules."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppl_mix.assay.calls import fisher_p, holm
from ppl_mix.study.endpoints import Endpoint
from ppl_mix.study.plan import Plan
from ppl_mix.trial.coding import CodedTrial

Columns = dict[str, np.ndarray]  # each [sample, antigen]
_CELLS = "count", "total", "control_count", "control_total"


@dataclass(frozen=True)
class Counts:
    """The comparisons of a trial, each of their columns as [sample, antigen, feature]."""

    arrays: dict[str, np.ndarray]
    plan: Plan

    @classmethod
    def of(cls, coded: CodedTrial, plan: Plan) -> "Counts":
        """Arrange a trial's counts. Where there is no well, they are 0."""
        items, arrays = coded.comparisons, {}
        shape = coded.shape[2], coded.shape[1], coded.rows["feature"].max() + 1
        for name in (*_CELLS, "declared"):
            arrays[name] = np.zeros(shape, bool if name == "declared" else float)
            arrays[name][items["sample"], items["antigen"], items["feature"]] = items[name]
        arrays["tested"] = (arrays["total"] > 0) & (arrays["control_total"] > 0)
        return cls(arrays, plan)

    def _added_up(self, gates: list[int]) -> Columns:
        """Judge the sum of some gates that share no cells."""
        own = {name: x[..., gates] for name, x in self.arrays.items()}
        tested = own["tested"].all(axis=-1)
        cells = {x: (own[x].sum(-1) if "count" in x else own[x].max(-1))[tested] for x in _CELLS}
        pairs, columns = pd.DataFrame(cells), {}
        share, control = (
            pairs["count"] / pairs["total"],
            pairs["control_count"] / pairs["control_total"],
        )
        net, p = 100.0 * (share - control), pd.Series(fisher_p(pairs))
        adjusted = holm(p, pd.Series(np.nonzero(tested)[0]))
        for name, values in {"net": net, "fisher_p": p, "holm_p": adjusted}.items():
            columns[name] = np.full(tested.shape, np.nan)
            columns[name][tested] = values
        # In whole numbers, so that exactly k times the control is at least k times.
        high = np.zeros(tested.shape, bool)
        high[tested] = (
            pairs["count"] * pairs["control_total"]
            >= self.plan.fold * pairs["control_count"] * pairs["total"]
        )
        above = columns["net"] > 0
        return columns | {
            "tested": tested,
            "above": above,
            "fisher": columns["holm_p"] <= self.plan.fisher_level,
            "fold": high & above & (columns["net"] >= self.plan.least_net * (1.0 - 1e-12)),
        }

    def judge(self, endpoint: Endpoint) -> Columns:
        """Return an endpoint's ``net``, its p-values, and its calls ``fisher`` and ``fold``.

        Without a count of its own, it is called if one of its members is.
        """
        columns = self._added_up(endpoint.gates) if endpoint.gates else {}
        members = self.arrays["tested"][..., endpoint.members]
        uncounted = members.any(axis=-1) & ~columns.get("tested", np.False_)
        if endpoint.weights is not None or uncounted.any() or not columns:
            parts = [self._added_up([k]) for k in endpoint.members]
            for name in ("tested", "above", "fisher", "fold"):
                some = np.any([part[name] for part in parts], axis=0)
                columns[name] = np.where(uncounted, some, columns.get(name, False))
            for rule in ("fisher", "fold") if endpoint.weights is not None else ():
                columns[f"{rule}_score"] = (
                    np.stack([part[rule] for part in parts], -1) @ endpoint.weights
                )
        absent = dict.fromkeys(["net", "fisher_p", "holm_p"], np.full(uncounted.shape, np.nan))
        declared = self.arrays["declared"][..., [*endpoint.members, *endpoint.gates]].any(axis=-1)
        return absent | columns | {"known_negative": declared}
