"""The table of calls: every endpoint of every sample, under each antigen and each group of them."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.errors import InputError, counted, listing
from ppl_mix.study.boosts import boost_probability
from ppl_mix.study.counts import DIGITS, Columns, Counts
from ppl_mix.study.design import Design, named
from ppl_mix.study.endpoints import Endpoint, find_endpoints
from ppl_mix.study.plan import Group, Plan
from ppl_mix.study.posterior import Posterior, at_least
from ppl_mix.trial.calls import pooled_q_values
from ppl_mix.trial_table.coding import CodedTrial

_OLD_FIT = "This fit was saved without its joint draws (format 2), so it cannot give {}. Fit again."


@dataclass
class _Caller:
    """Makes the columns of one endpoint after another."""

    coded: CodedTrial
    design: Design
    plan: Plan
    posterior: Posterior | None
    groups: dict[Any, Group]  # whose members are the antigens' numbers
    lacking: list[str] = field(default_factory=list)  # what a fit of format 2 cannot give
    incomplete: Counter[Any] = field(default_factory=Counter)  # each endpoint's tests left out

    def __post_init__(self) -> None:
        self.counts = Counts.of(self.coded, self.plan)

    def _of_a_group(self, own: Columns, group: Group, nets: np.ndarray | None) -> Columns:
        """Judge a group by those of its members that a sample has."""
        members = {name: x[:, group.members] for name, x in own.items()}
        tested, absent = members["tested"], np.full(len(own["net"]), np.nan)
        found = dict.fromkeys(own, absent) | {
            "tested": tested.sum(axis=1) >= group.at_least,
            "known_negative": (members["known_negative"] | ~tested).all(axis=1),
            # A sum that lacks a member would be too small.
            "net": members["net"].sum(axis=1).round(DIGITS),
            "censored": members["censored"].any(axis=1),
        }
        for name in ("above", "fisher", "fold"):
            found[name] = members[name].sum(axis=1) >= group.at_least
        if nets is not None:
            draws = (nets[..., group.members] > 0) & tested
            found["prob"] = at_least(group.at_least, members["prob"] * tested, draws)
        return found

    def columns(self, endpoint: Endpoint) -> Columns:
        """Return an endpoint's columns, with the groups after the antigens."""
        own, nets, posterior = self.counts.judge(endpoint), None, self.posterior
        self.incomplete[endpoint.name] += int(own.pop("incomplete").sum())
        own["prob"], boosts = np.full(own["net"].shape, np.nan), self.design.baseline is not None
        if posterior:
            if (prob := posterior.probability(endpoint)) is None:
                self.lacking.append(endpoint.name)
            else:
                own["prob"] = prob
            if endpoint.is_overall or not endpoint.gates:
                # As in the fit's own calls, a rise in one subset is not undone by another's fall.
                members, leading = posterior.leading(endpoint, self.plan.least_probability or 0.0)
                own["above"] = (leading & self.counts.above(members)).any(axis=-1)
            nets = posterior.nets(endpoint) if self.groups or boosts else None
        if endpoint.weights is not None:
            by_model = posterior and self.plan.rule == "model"
            score = (
                posterior.score(endpoint)
                if posterior and by_model
                else own[f"{self.plan.rule}_score"]
            )
            own["net"] = np.where(own["tested"], score, np.nan)
        joint = [self._of_a_group(own, group, nets) for group in self.groups.values()]
        own = {
            name: np.column_stack([x, *(each[name] for each in joint)]) for name, x in own.items()
        }
        if posterior and boosts and nets is not None:
            sums = [nets[..., group.members].sum(axis=-1) for group in self.groups.values()]
            own["prob_boosted"] = self._boosts(
                own, np.dstack([nets, *sums]), endpoint, posterior.is_own
            )
        return own

    def _boosts(
        self, own: Columns, nets: np.ndarray, endpoint: Endpoint, is_own: np.ndarray
    ) -> np.ndarray:
        baselines, antigens = self.design.baseline_samples, self.coded.shape[1]
        whole = own["tested"] & (endpoint.weights is None)
        for k, group in enumerate(self.groups.values(), antigens):
            whole[:, k] = whole[:, group.members].all(axis=1) & (not group.is_breadth)
        paired = whole & whole[baselines] & (baselines >= 0)[:, None]
        found, visit = np.full(paired.shape, np.nan), self.design.samples["visit"].cat.codes
        for k, antigen in np.ndindex(visit.max() + 1, paired.shape[1]):
            if len(later := np.flatnonzero(paired[:, antigen] & (visit == k))):
                both = nets[:, later, antigen], nets[:, baselines[later], antigen]
                teaching = is_own[later] & is_own[baselines[later]]
                found[later, antigen] = boost_probability(*both, self.plan.boost_fold, teaching)
        return np.minimum(found, own["prob"])


def _call_by_model(rows: pd.DataFrame, prob: str, above: pd.Series, plan: Plan) -> tuple[Any, Any]:
    """Return q-values and calls. Each endpoint is pooled by itself, and so is each group in it."""
    q = pd.Series(np.nan, rows.index)
    for _, own in rows.dropna(subset=prob).groupby(["endpoint", "pool"], observed=True):
        is_above = above[own.index].to_numpy()
        pool = is_above & own["sets_threshold"].to_numpy()
        q[own.index] = np.where(is_above, pooled_q_values(own[prob].to_numpy(), pool), 1.0)
    return q, above & (q <= plan.fdr) & (rows[prob] >= plan.least_probability)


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


def _add_changes(rows: pd.DataFrame, design: Design, plan: Plan) -> None:
    """Compare each row with the same one of its subject's baseline."""
    keys = ["sample", "antigen", "parent", "endpoint"]
    earlier = rows[keys].assign(sample=design.baseline_samples[rows["sample"]])
    before = earlier.join(rows.set_index(keys)["net"], on=keys)["net"]
    rows["change"] = (rows["net"] - before).round(DIGITS)
    if "prob_boosted" in rows:
        risen = rows["above"] & ~(rows["change"] <= 0)
        rows["q_boosted"], boosted = _call_by_model(rows, "prob_boosted", risen, plan)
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


def _groups(coded: CodedTrial, plan: Plan) -> dict[Any, Group]:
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
    caller = _Caller(coded, design, plan, posterior, _groups(coded, plan))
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
    lacking = []
    if posterior:
        rows["sets_threshold"] = ~rows["known_negative"] & posterior.is_own[rows["sample"]]
        rows["q_value"], rows["model"] = _call_by_model(rows, "prob", rows["above"], plan)
        if posterior.levels is None:
            if unknown := [*dict.fromkeys(caller.lacking), *caller.groups]:
                lacking.append(f"the model's calls of {listing(unknown)}")
            lacking += ["the call 'boosted'"] * (design.baseline is not None)
        if plan.rule == "model":
            rows = rows.dropna(subset="prob")
    rows["responder"] = rows[plan.rule]
    _count_breadths(rows, caller.groups, antigens)
    if design.baseline is not None:
        _add_changes(rows, design, plan)
    if posterior:
        rows = rows[posterior.shown[rows["sample"]]]
    rows = rows.assign(is_group=rows["antigen"] >= antigens)
    warned = [_OLD_FIT.format(" or ".join(lacking))] * bool(lacking)
    return _labelled(rows, coded, design, list(caller.groups)), notes, warned
