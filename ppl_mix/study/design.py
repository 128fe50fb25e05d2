"""Each sample's subject, visit, arm and stratum, and the order in which a report lists them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.arms import MISSING, arm_masks, arm_name, lacking_arms
from ppl_mix.constants import RULES
from ppl_mix.data.cells import find_column, to_numbers
from ppl_mix.data.labels import as_factor, is_quantity, label_text, listed, match_labels
from ppl_mix.data.visits import in_order_of_time
from ppl_mix.errors import InputError, listing, suggestion
from ppl_mix.study.plan import Plan
from ppl_mix.trial_table.coding import CodedTrial

_PLACEBO = re.compile(
    r"(?i)placebo|unvaccinated|(?<![a-z])(pbo|plac?|controls?|ctrl|saline|sham|mock|vehicle|d?pbs)(?![a-z])"
)
_FILLERS = re.compile(r"(?i)\b(group|arm|cohort|only|alone|normal|buffer|injection|[a-z])\b")
# The tables' own columns, beside which the strata stand.
_TAKEN = {"subject", "visit", "antigen", "parent", "endpoint", "arm", "reference", "measure", "net"}
_TAKEN |= {"subjects", "responders", "responder", "estimate", "lower", "upper", "prob", "change"}
_TAKEN |= {"order", "pool", "sample", "above", "censored", "model", "fisher", "fold", "entry"}
_TAKEN |= {"expected", "received", "analysed", "every", "reason", "well", "boosted", "breadth"}
_TAKEN |= {"median", "min", "max", "mean", "sd", "difference", "place", "tests", "both", "band"}
_TAKEN |= {"antigens", "agreement", "neither", "called", "evidence", "known_negative", "is_group"}
_TAKEN |= {"family", "marker", "boost_estimate", "boost_lower", "boost_upper"}
_TAKEN |= {"with_baseline", "sets_threshold", "p_value", "q_value", "fisher_p", "holm_p"}
_TAKEN |= {f"{x}_boosted" for x in ("prob", "q", "evidence")}
_TAKEN |= {f"{x}_{y}" for x in RULES for y in ("only", "score", "in_placebo", "at_baseline")}


def _natural_order(column: pd.Series) -> list[Any]:
    """Order labels as a factor does, or else by the numbers in them: Group 2 before Group 10."""
    labels = list(as_factor(column).categories)
    if column.dtype == "category" or is_quantity(column):
        return labels
    if (numbers := to_numbers(pd.Series(labels, dtype=object))).notna().all():
        return [labels[k] for k in numbers.argsort()]

    def pieces(label: Any) -> tuple:
        found = re.split(r"(\d+(?:\.\d+)?)", str(label).casefold())
        return tuple(float(x) if k % 2 else x for k, x in enumerate(found))

    return sorted(labels, key=pieces)


def named(given: Any, labels: list[Any], option: str) -> list[Any]:
    """Find the table's own labels for those that a plan names, whatever their types."""
    wanted = listed(given)
    places = match_labels(pd.Series(wanted, dtype=object), labels)
    if absent := [x for x, place in zip(wanted, places, strict=True) if place < 0]:
        label = absent[0]
        raise InputError(f"{option}: the table has no {str(label)!r}. {suggestion(label, labels)}")
    if len(set(places)) < len(places):
        raise InputError(f"{option} names the same label twice: {listing(wanted)}.")
    return [labels[k] for k in places]


def only_one(given: Any, labels: list[Any], option: str) -> Any:
    """Find the one label that is named, which may be left out if there is no other."""
    if given is None and len(labels) <= 1:
        return next(iter(labels), None)
    if len(found := named(given, labels, option)) != 1:
        raise InputError(f"{option} must be one of {listing(map(label_text, labels), 12)}.")
    return found[0]


def _in_declared_order(given: Any, labels: list[Any], option: str) -> list[Any]:
    """Apply a declared order, which must name all labels that have data, and may name more."""
    if given is None:
        return labels
    places = match_labels(pd.Series(listed(given), dtype=object), labels)
    if left := [x for k, x in enumerate(labels) if k not in places]:
        raise InputError(
            f"{option} leaves out {listing(left)}, which the table has. Add it in its place."
        )
    return [labels[k] for k in dict.fromkeys(places) if k >= 0]


@dataclass(frozen=True)
class Design:
    """The samples of a study. Apart from ``subject``, their columns are factors in report order."""

    samples: pd.DataFrame  # subject, and those of visit, arm and the strata that the study has
    strata: list[Any]
    baseline: Any  # a visit, or None
    placebo: Any  # the reference arm, unless that was only taken for being first
    notes: list[str]

    def levels(self, name: str) -> list[Any]:
        """Return the visits or the arms in their order. The reference arm is the first."""
        return list(self.samples[name].cat.categories) if name in self.samples else []

    @property
    def baseline_samples(self) -> np.ndarray:
        """The number of each sample's own baseline sample. It is -1 for none, and for itself."""
        at_baseline = (self.samples["visit"] == self.baseline).to_numpy()
        subject = pd.factorize(self.samples["subject"])[0]
        own = np.full(subject.max() + 1, -1)
        own[subject[at_baseline]] = np.flatnonzero(at_baseline)
        return np.where(at_baseline, -1, own[subject])


def _factor(masks: dict[Any, np.ndarray], order: list[Any]) -> pd.Categorical:
    levels = [*order, *([MISSING] if MISSING in masks else [])]
    codes = np.argmax([masks[level] for level in levels], axis=0)
    return pd.Categorical.from_codes(codes, pd.Index(levels, object).infer_objects())


def _distance_from_placebo(arm: Any) -> tuple[bool, bool, int]:
    """Rank the arms that name a placebo. "Vaccine + placebo" names something else as well."""
    rest = _FILLERS.sub("", _PLACEBO.sub("", str(arm)).replace("_", " "))
    return bool(re.search(r"[^\W\d]{2}", rest)), "placebo" not in str(arm).lower(), len(str(arm))


def _reference(plan: Plan, arms: list[Any]) -> tuple[Any, bool, list[str]]:
    """Choose the reference arm, tell whether it is a placebo, and say so if it was not declared."""
    if plan.reference is not None:
        return named([plan.reference], arms, "reference")[0], True, []
    placebos = [x for x in arms if _PLACEBO.search(str(x))]
    chosen = min(placebos, key=_distance_from_placebo, default=arms[0])
    why = "its name suggests a placebo" if placebos else "it comes first"
    note = (
        f"The reference arm is {arm_name(plan.arm, chosen)!r}, because {why}. The plan's "
        "reference chooses another."
    )
    return chosen, bool(placebos), ([note] if len(arms) > 1 else [])


def lay_out(coded: CodedTrial, plan: Plan) -> Design:
    """Label the samples as the plan asks."""
    table, samples = coded.table, coded.labels("sample", ["subject", "visit"])
    samples = samples.iloc[coded.leading].reset_index(drop=True)
    baseline, placebo, notes = None, None, list[str]()
    for option in ("baseline_visit", "visits"):
        if getattr(plan, option) is not None and "visit" not in samples:
            raise InputError(
                f"{option} needs a column of visits. Name it with --visit (or columns=)."
            )
    for option in ("reference", "arms"):
        if getattr(plan, option) is not None and plan.arm is None:
            raise InputError(f"{option} needs the column of arms. Name it with --arm (or arm=).")
    if "visit" in samples:
        column = table[coded.columns["visit"]]
        if plan.baseline_visit is not None:
            [baseline] = named([plan.baseline_visit], list(column.unique()), "baseline_visit")
        visits = in_order_of_time(column, baseline)
        order = _in_declared_order(plan.visits, visits, "visits")
        samples["visit"] = _factor({x: (samples["visit"] == x).to_numpy() for x in order}, order)
    if plan.arm is not None:
        arm = find_column(table.columns, plan.arm)
        if not (arms := _in_declared_order(plan.arms, _natural_order(table[arm]), "arms")):
            raise InputError(f"The column of arms, {arm!r}, is empty.")
        reference, is_placebo, notes = _reference(plan, arms)
        arms.sort(key=lambda level: level != reference)
        samples["arm"] = _factor(arm_masks(table, samples["subject"], arm), arms)
        placebo, notes = reference if is_placebo else None, notes + lacking_arms(table, arm)
    strata = [find_column(table.columns, name) for name in listed(plan.strata)]
    for name in strata:
        masks = arm_masks(table, samples["subject"], name)
        if name in _TAKEN or name in samples:
            raise InputError(
                f"The tables have a column {name!r} already. Give the stratum another name."
            )
        samples[name] = _factor(masks, _natural_order(table[name]))
    return Design(samples, strata, baseline, placebo, notes)
