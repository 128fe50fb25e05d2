"""What the counts alone say of each endpoint: its net response, and the two classical rules."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppl_mix.assay.calls import fisher_p, holm
from ppl_mix.study.endpoints import Endpoint
from ppl_mix.study.plan import Plan
from ppl_mix.trial_table.coding import CodedTrial

Columns = dict[str, np.ndarray]  # each [sample, antigen]
_CELLS = "count", "total", "control_count", "control_total"
DIGITS = 11  # of a net response, so that equal ones are equal whatever their rounding errors


@dataclass(frozen=True)
class Counts:
    """The comparisons of a trial, each of their columns as [sample, antigen, feature]."""

    arrays: dict[str, np.ndarray]
    plan: Plan
    scale: float  # of a net response

    @classmethod
    def of(cls, coded: CodedTrial, plan: Plan) -> "Counts":
        """Arrange a trial's counts. Where there is no well, they are 0."""
        items, arrays = coded.comparisons, {}
        shape = *coded.owner.shape, coded.rows["feature"].max() + 1
        places = coded.whole[items["sample"]], items["antigen"], items["feature"]
        for name in (*_CELLS, "declared", "censored"):
            arrays[name] = np.zeros(shape, float if name in _CELLS else bool)
            arrays[name][places] = items[name]
        arrays["tested"] = (arrays["total"] > 0) & (arrays["control_total"] > 0)
        return cls(arrays, plan, coded.scale)

    def _added_up(self, gates: list[int]) -> Columns:
        """Judge the sum of some gates that share no cells."""
        own = {name: x[..., gates] for name, x in self.arrays.items()}
        tested = own["tested"].all(axis=-1)
        cells = {}
        for count, total in (_CELLS[:2], _CELLS[2:]):
            # A gate that lacks a replicate has fewer cells, and the others are scaled down to it.
            cells[total] = own[total][tested].min(axis=-1)
            kept = cells[total][:, None] / own[total][tested]
            cells[count] = (own[count][tested] * kept).sum(axis=-1)
        pairs, columns = pd.DataFrame(cells), {}
        share, control = (
            pairs["count"] / pairs["total"],
            pairs["control_count"] / pairs["control_total"],
        )
        net = (self.scale * (share - control)).round(DIGITS)
        p = pd.Series(fisher_p(pairs.round()))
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
            "censored": own["censored"].any(axis=-1),
            "fisher": columns["holm_p"] <= self.plan.fisher_level,
            "fold": high & above & (columns["net"] >= (self.plan.least_net or 0.0)),
        }

    def above(self, gates: list[int]) -> np.ndarray:
        """Mark where each of some gates exceeds its control."""
        count, total, control, control_total = (self.arrays[x][..., gates] for x in _CELLS)
        return count * control_total > control * total

    def judge(self, endpoint: Endpoint) -> Columns:
        """Return an endpoint's ``net``, its p-values, and its calls ``fisher`` and ``fold``.

        Without a count of its own, it is called if one of its members is. If it lacks a member
        too, it is ``incomplete`` and is not tested. One that stands for any subset is always
        tested, and is called if its count or one of its members is. It has their least p-values.
        """
        columns = self._added_up(endpoint.gates) if endpoint.gates else {}
        members = self.arrays["tested"][..., endpoint.members]
        uncounted = members.any(axis=-1) & ~columns.get("tested", np.False_)
        incomplete = uncounted & ~members.all(axis=-1) & (not endpoint.is_overall)
        uncounted &= ~incomplete
        if endpoint.is_overall or uncounted.any() or not columns:
            parts = [self._added_up([k]) for k in endpoint.members]
            for name in ("tested", "above", "censored", "fisher", "fold"):
                some = np.any([part[name] for part in parts], axis=0)
                columns[name] = np.where(uncounted, some, columns.get(name, False))
                # A rise in one subset is a response, however many other cells the sum has.
                if endpoint.is_overall:
                    columns[name] = columns[name] | some
            for name in ("fisher_p", "holm_p") if endpoint.is_overall and endpoint.gates else ():
                columns[name] = np.fmin.reduce([each[name] for each in (columns, *parts)])
            for rule in ("fisher", "fold") if endpoint.weights is not None else ():
                columns[f"{rule}_score"] = (
                    np.stack([part[rule] for part in parts], -1) @ endpoint.weights
                )
        absent = dict.fromkeys(["net", "fisher_p", "holm_p"], np.full(uncounted.shape, np.nan))
        declared = self.arrays["declared"][..., [*endpoint.members, *endpoint.gates]].any(axis=-1)
        return absent | columns | {"known_negative": declared, "incomplete": incomplete}
