"""Say why one sample of a trial was called, or was not."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.rule import Rule, odds_ratio
from ppl_mix.data.labels import label_text, match_labels
from ppl_mix.errors import InputError, suggestion
from ppl_mix.noise.constants import LOGISTIC_SCALE
from ppl_mix.results.fit import Fit
from ppl_mix.trial import calls, drawing, equations
from ppl_mix.trial.replicates import Wells
from ppl_mix.trial.structure import Structure
from ppl_mix.trial_table.coding import CONTROL, CodedTrial

_DRAWS, _SURE = 4000, 1e6
_PLACES = ["subject", "visit", "antigen", "parent", "subset"]
_KEY = (
    "Without a response, 95% of such wells would have the counts under 'no response'. That range "
    "is made of the sample's background, the shift that the antigen adds in everyone, and the "
    "noise between wells. The prior is the subset's rate among like samples. The evidence "
    "multiplies its odds, and includes what the sample's other subsets say."
)


@dataclass(frozen=True, repr=False)
class Explanation:
    """The result of :meth:`TrialFit.explain`, which prints as a few tables in plain words.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each antigen and subset, with replicate wells pooled. Beside the ``count`` and
        ``total`` and those of the controls, it has the range from ``lower`` to ``upper`` that is
        expected without a response, the ``background`` and the ``shift`` in it as counts, the
        ``prior``, ``evidence``, ``prob`` and ``q_value``, the call ``responder`` and its
        ``reason``.
    wells : pandas.DataFrame
        The rows of the trial's table that those were made from.

    Examples
    --------
    >>> import ppl_mix
    >>> counts = ppl_mix.simulate_whole_trial(20, subsets=2, seed=1)
    >>> model = ppl_mix.TrialModel(counts, known_negative={"visit": "day0"})
    >>> fit = ppl_mix.fit(model, seed=1)
    >>> fit.explain("s01", visit="day28", antigen="Env").table["subset"].tolist()
    ['IFNg', 'IL2', 'IFNg', 'IL2']
    """

    table: pd.DataFrame
    wells: pd.DataFrame

    def __repr__(self) -> str:
        keys, lines = [x for x in _PLACES[:3] if x in self.table], list[str]()
        for place, own in self.table.groupby(keys, sort=False, observed=True):
            heading = ", ".join(f"{k} {label_text(x)}" for k, x in zip(keys, place, strict=True))
            lines += [heading[0].upper() + heading[1:], *_printed(own), ""]
        return "\n".join([*lines, textwrap.fill(_KEY, 100)])


def subset_names(table: pd.DataFrame) -> list[str]:
    """Name each row's parent and subset."""
    return [" ".join(map(label_text, x)) for x in table.filter(_PLACES[3:]).to_numpy()]


def _printed(own: pd.DataFrame) -> list[str]:
    def number(value: float, style: str) -> str:
        return format(value, style) if np.isfinite(value) else "-"

    rows = list(own.itertuples())
    counts = {
        "controls": own["control_wells"].to_numpy(),
        "stimulated": own["wells"].to_numpy(),
        "no response": [f"{x.lower:.0f} to {x.upper:.0f}".replace("nan to nan", "-") for x in rows],
        "background": [number(x.background, ".1f") for x in rows],
        "shift": [number(x.shift, "z.1f") for x in rows],
    }
    verdicts = {
        "prior": [number(x.prior, ".2f") for x in rows],
        "evidence": ["over 1e6" if x.evidence > _SURE else number(x.evidence, ".3g") for x in rows],
        "probability": [number(x.prob, ".3f") for x in rows],
        "call": own["reason"].to_numpy(),
    }
    return [pd.DataFrame(x, subset_names(own)).to_string() for x in (counts, verdicts)]


def _reason(row: Any, rule: Rule, fdr: float) -> str:
    reasons = {
        "called, though a known negative": row.responder and row.known_negative,
        "called": row.responder,
        "no: its wells were excluded": row.excluded,
        "no: the subset was set aside": not (row.fitted or row.union) and row.total > 0,
        "no: it lacks cells or a control": not row.tested,
        "no: not above its control": not row.above,
        "no: a response is less likely than not": row.prob < rule.least_probability,
        "no: its own counts say too little": row.evidence < rule.least_evidence,
    }
    otherwise = f"no: its q-value of {row.q_value:.2f} is over {fdr:g}"
    return next((text for text, holds in reasons.items() if holds), otherwise)


def _without_a_response(wells: Wells, rows: pd.DataFrame) -> dict[str, float]:
    """Simulate the pooled count of some stimulated wells, which have one sample and feature."""
    held, rng, cells = wells.held, np.random.default_rng(0), rows["total"].to_numpy()
    sample, antigen, feature = rows[["sample", "antigen", "feature"]].to_numpy()[0]
    shape = _DRAWS, 1 + len(rows)
    w = rng.logistic(0.0, LOGISTIC_SCALE * held.well_scale, shape)
    w[:, 1:] -= w[:, :1]  # the controls, from which the background is known, had an effect too
    is_aberrant = rng.random(shape) < held.aberrant
    w += is_aberrant * rng.normal(held.aberrant_mean, held.aberrant_sd, shape)
    u = rng.normal(wells.background[sample, feature], wells.doubt[sample, feature], (_DRAWS, 1))
    background = np.exp(u + held.well_ratio[feature] * w[:, 1:])
    strength = np.exp(held.shift_spread[antigen] * rng.normal(size=(_DRAWS, 1)))
    rate = equations.with_antigen(held, (antigen, feature), background, strength)
    counts = drawing.negative_binomial(
        rng, cells * rate, np.full(rate.shape, held.shape[antigen, feature, 0])
    )
    typical = np.exp(wells.background[sample, feature])
    shift = equations.with_antigen(held, (antigen, feature), typical, 1.0) - typical
    lower, upper = np.quantile(counts.sum(axis=1), [0.025, 0.975], method="nearest")
    parts = {"background": cells.sum() * typical, "shift": cells.sum() * shift}
    return {"lower": lower, "upper": upper} | parts


def _listed(rows: pd.DataFrame) -> str:
    return ", ".join(f"{x.count}/{x.total}" for x in rows.itertuples()) or "-"


def _chosen(coded: CodedTrial, items: pd.DataFrame, wanted: dict[str, Any]) -> pd.DataFrame:
    labels, kept = calls.with_labels(coded, items, []), np.ones(len(items), bool)
    for role, label in ((role, x) for role, x in wanted.items() if x is not None):
        if role not in labels:
            raise InputError(f"The trial has no column of {role}s. Leave {role} out.")
        known = list(labels[role][kept].unique())
        if (place := match_labels(pd.Series([label], dtype=object), known)[0]) < 0:
            owner = "The trial" if role == "subject" else "That subject"
            raise InputError(f"{owner} has no {role} {str(label)!r}. {suggestion(label, known)}")
        kept &= (labels[role] == known[place]).to_numpy()
    return items[kept].reset_index(drop=True)


def explain(fit: Fit, structure: Structure, wanted: dict[str, Any], fdr: float) -> Explanation:
    """Explain the calls of the rows that have these labels."""
    coded, summary, wells = structure.coded, fit.datasets["latent_summary"], Wells(fit, structure)
    items = _chosen(coded, calls.call(coded, summary, fdr), wanted)
    rows, rule = (
        coded.rows[coded.rows["sample"].isin(items["sample"])],
        Rule.saved_in(summary.attrs),
    )
    found, used = list[dict[str, Any]](), list[int]()
    for item in items.itertuples():
        own = rows[(rows["sample"] == item.sample) & (rows["feature"] == item.feature)]
        stimulated, controls = (own[own["antigen"] == x] for x in (item.antigen, CONTROL))
        expected = _without_a_response(wells, stimulated) if item.fitted else {}
        texts = {"wells": _listed(stimulated), "control_wells": _listed(controls)}
        found.append({**texts, **expected, "reason": _reason(item, rule, fdr)})
        used += [*controls["row"], *stimulated["row"]]
    more = ["wells", "control_wells", "lower", "upper", "background", "shift", "reason"]
    items = items.join(pd.DataFrame(found, columns=more))
    items["prior"] = 1.0 / (1.0 + items["evidence"] / odds_ratio(items["prob"], 0.5))
    items.loc[~items["tested"], ["prior", "evidence"]] = np.nan
    columns = ["count", "total", "control_count", "control_total", *more[:-1]]
    columns += ["prior", "evidence", "prob", "q_value", "responder", "reason"]
    table = calls.with_labels(coded, items, columns)
    return Explanation(table, coded.table.iloc[np.unique(used)])
