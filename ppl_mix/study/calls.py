"""The table of calls: every endpoint of every sample, under each antigen and each group of them."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.rule import Rule
from ppl_mix.errors import InputError, counted
from ppl_mix.study.boosts import boost_probability
from ppl_mix.study.counts import DIGITS, Columns, Counts
from ppl_mix.study.design import Design, named
from ppl_mix.study.endpoints import Endpoint, find_endpoints
from ppl_mix.study.plan import Group, Plan
from ppl_mix.study.posterior import Posterior
from ppl_mix.trial_table.coding import CodedTrial


@dataclass
class _Caller:
    """Makes the columns of one endpoint after another."""

    coded: CodedTrial
    design: Design
    plan: Plan
    posterior: Posterior | None
    groups: dict[Any, Group]  # whose members are the antigens' numbers
    incomplete: Counter[Any] = field(default_factory=Counter)  # each endpoint's tests left out

    def __post_init__(self) -> None:
        self.counts = Counts.of(self.coded, self.plan)

    def _of_a_group(self, own: Columns, group: Group, endpoint: Endpoint) -> Columns:
        """Judge a group by those of its members that a sample has."""
        members = {name: x[:, group.members] for name, x in own.items()}
        tested, absent = members["tested"], np.full(len(own["net"]), np.nan)
        # The sum of scores would be no score.
        shares = len(group.members) if endpoint.weights is not None else 1
        found = dict.fromkeys(own, absent) | {
            "tested": tested.sum(axis=1) >= group.at_least,
            "known_negative": (members["known_negative"] | ~tested).all(axis=1),
            # A sum that lacks a member would be too small.
            "net": (members["net"].sum(axis=1) / shares).round(DIGITS),
            "censored": members["censored"].any(axis=1),
        }
        for name in ("above", "fisher", "fold"):
            found[name] = members[name].sum(axis=1) >= group.at_least
        if self.posterior:
            found |= self.posterior.of_a_group(endpoint, group.members, group.at_least, tested)
        return found

    def columns(self, endpoint: Endpoint) -> Columns:
        """Return an endpoint's columns, with the groups after the antigens."""
        own, nets, posterior = self.counts.judge(endpoint), None, self.posterior
        self.incomplete[endpoint.name] += int(own.pop("incomplete").sum())
        own["prob"], boosts = np.full(own["net"].shape, np.nan), self.design.baseline is not None
        if posterior:
            nets = posterior.nets(endpoint) if boosts else None
            judged = posterior.judge(endpoint)
            # As in the fit's own calls, a rise in one subset is not undone by another's fall.
            if endpoint.gates and not endpoint.is_overall:
                del judged["above"]
            own |= judged
        if endpoint.weights is not None:
            by_model = posterior and self.plan.rule == "model"
            score = (
                posterior.score(endpoint)
                if posterior and by_model
                else own[f"{self.plan.rule}_score"]
            )
            own["net"] = np.where(own["tested"], score, np.nan)
        joint = [self._of_a_group(own, group, endpoint) for group in self.groups.values()]
        own = {
            name: np.column_stack([x, *(each[name] for each in joint)]) for name, x in own.items()
        }
        if posterior and boosts and nets is not None:
            sums = [nets[..., group.members].sum(axis=-1) for group in self.groups.values()]
            own |= self._boosts(own, np.dstack([nets, *sums]), endpoint, posterior.is_own)
        return own

    def _boosts(
        self, own: Columns, nets: np.ndarray, endpoint: Endpoint, is_own: np.ndarray
    ) -> Columns:
        baselines, antigens = self.design.baseline_samples, self.coded.shape[1]
        whole = own["tested"] & (endpoint.weights is None)
        for k, group in enumerate(self.groups.values(), antigens):
            whole[:, k] = whole[:, group.members].all(axis=1) & (not group.is_breadth)
        paired = whole & whole[baselines] & (baselines >= 0)[:, None]
        found, visit = np.full((2, *paired.shape), np.nan), self.design.samples["visit"].cat.codes
        for k, antigen in np.ndindex(visit.max() + 1, paired.shape[1]):
            if len(later := np.flatnonzero(paired[:, antigen] & (visit == k))):
                both = nets[:, later, antigen], nets[:, baselines[later], antigen]
                teaching = is_own[later] & is_own[baselines[later]]
                found[:, later, antigen] = boost_probability(*both, self.plan.boost_fold, teaching)
        # A boost needs a response, and so has no more probability or evidence than that.
        return {
            "prob_boosted": np.minimum(found[0], own["prob"]),
            "evidence_boosted": np.minimum(found[1], own["evidence"]),
        }


def _call_by_model(
    rows: pd.DataFrame, of: str, above: pd.Series, rule: Rule, fdr: float
) -> tuple[pd.Series, pd.Series]:
    """Return q-values and calls. Each endpoint is pooled by itself, and so is each group in it.

    `of` ends the names of the columns of probabilities and of evidence.
    """
    q, called = pd.Series(np.nan, rows.index), pd.Series(False, rows.index)
    for _, own in rows.dropna(subset=f"prob{of}").groupby(["endpoint", "pool"], observed=True):
        prob, evidence, pool = (
            own[name].to_numpy() for name in (f"prob{of}", f"evidence{of}", "sets_threshold")
        )
        found = rule.call(fdr, prob, evidence, above[own.index].to_numpy(), pool)
        q[own.index], called[own.index] = found["q_value"], found["responder"]
    return q, called


def _count_breadths(rows: pd.DataFrame, groups: dict[Any, Group], antigens: int) -> None:
    """Give each group that stands for a breadth the number of its members that are called."""
    keys = ["sample", "parent", "endpoint"]
    for k, group in enumerate(groups.values(), antigens):
        if group.is_breadth:
            members = rows[rows["antigen"].isin(group.members)]
            calls = members.groupby(keys, observed=True)["responder"]
            # A count that lacks a member would be too small.
            called = calls.sum().where(calls.size() == len(group.members)).rename("called")
            own = rows["antigen"] == k
            rows.loc[own, "net"] = rows[own].join(called, on=keys)["called"].astype(float)


def _add_changes(rows: pd.DataFrame, design: Design, rule: Rule, fdr: float) -> None:
    """Compare each row with the same one of its subject's baseline."""
    keys = ["sample", "antigen", "parent", "endpoint"]
    earlier = rows[keys].assign(sample=design.baseline_samples[rows["sample"]])
    before = earlier.join(rows.set_index(keys)["net"], on=keys)["net"]
    rows["change"] = (rows["net"] - before).round(DIGITS)
    if "prob_boosted" in rows:
        risen = rows["above"] & ~(rows["change"] <= 0)
        rows["q_boosted"], boosted = _call_by_model(rows, "_boosted", risen, rule, fdr)
        rows["boosted"] = boosted.astype("boolean").mask(rows["prob_boosted"].isna())


def _factor(codes: Any, labels: list[Any]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(labels, object).infer_objects())


def _labelled(
    rows: pd.DataFrame, coded: CodedTrial, design: Design, groups: list[Any]
) -> pd.DataFrame:
    """Replace the numbers by factors, and sort the rows as a report lists them."""
    rows = pd.concat([design.samples.iloc[rows["sample"]].set_axis(rows.index), rows], axis=1)
    for role, more in {"antigen": groups, "parent": []}.items():
        if role in coded.columns:
            rows[role] = _factor(rows[role], [*coded.labels(role, [role])[role], *more])
        else:
            del rows[role]
    rows["order"] = pd.factorize(design.samples["subject"])[0][rows["sample"]]
    order = [x for x in ("order", "visit", "antigen", "parent", "endpoint") if x in rows]
    return rows.sort_values(order, kind="stable", ignore_index=True)


def groups_of(coded: CodedTrial, plan: Plan) -> dict[Any, Group]:
    """Return the plan's groups of antigens, with their members as numbers."""
    if plan.groups and "antigen" not in coded.columns:
        raise InputError("A group of antigens needs a column of antigens, and the table has none.")
    found = {}
    for name, group in plan.groups.items():
        antigens = list(coded.labels("antigen", ["antigen"])["antigen"])
        if str(name) in map(str, antigens):
            raise InputError(f"{name!r} is the name of an antigen. Give the group another.")
        members = named(group.members, antigens, f"The group {name!r}")
        found[name] = group._replace(members=[antigens.index(x) for x in members])
    return found


def make_calls(
    coded: CodedTrial, design: Design, plan: Plan, posterior: Posterior | None
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """Return the calls under every rule, notes on the endpoints, and what the fit cannot give."""
    endpoints, notes = find_endpoints(coded, plan.expressions)
    caller = _Caller(coded, design, plan, posterior, groups_of(coded, plan))
    names, parts = list(dict.fromkeys(each.name for each in endpoints)), []
    for endpoint in endpoints:
        own = caller.columns(endpoint)
        sample, antigen = np.nonzero(tested := own.pop("tested"))
        places = {"sample": sample, "antigen": antigen, "parent": endpoint.parent}
        places["endpoint"] = names.index(endpoint.name)
        parts.append(pd.DataFrame(places | {name: x[tested] for name, x in own.items()}))
    notes += [
        f"The endpoint {name!r} is left out of {counted(n, 'test')}, in which one of its subsets "
        "has no count. If a missing count means that no cell was found, give it as 0."
        for name, n in (+caller.incomplete).items()
    ]
    rows, antigens = pd.concat(parts, ignore_index=True), coded.shape[1]
    rows["endpoint"] = _factor(rows["endpoint"], names)
    rows["pool"], rows["q_value"] = rows["antigen"].clip(lower=antigens - 1), np.nan
    rule, warned = Rule(), []
    if posterior:
        rule = replace(posterior.rule, least_probability=plan.least_probability or 0.0)
        rows["sets_threshold"] = ~rows["known_negative"] & posterior.is_own[rows["sample"]]
        rows["q_value"], rows["model"] = _call_by_model(rows, "", rows["above"], rule, plan.fdr)
        lacking = rows[rows["prob"].isna()]
        unknown = list(lacking["endpoint"][lacking["antigen"] < antigens].unique())
        unknown += list(caller.groups) if (lacking["antigen"] >= antigens).any() else []
        warned = posterior.limits(unknown, design.baseline is not None)
        if plan.rule == "model":
            rows = rows.dropna(subset="prob")
    rows["responder"] = rows[plan.rule]
    _count_breadths(rows, caller.groups, antigens)
    if design.baseline is not None:
        _add_changes(rows, design, rule, plan.fdr)
    if posterior:
        rows = rows[posterior.shown[rows["sample"]]]
    rows = rows.assign(is_group=rows["antigen"] >= antigens)
    return _labelled(rows, coded, design, list(caller.groups)), notes, warned
