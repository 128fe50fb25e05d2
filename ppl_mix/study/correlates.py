"""Correlates of risk: regress an outcome on each endpoint's response and magnitude."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ppl_mix.assay.calls import holm
from ppl_mix.constants import Z_95
from ppl_mix.data.labels import label_text, listed, match_labels
from ppl_mix.data.spots import PER_MILLION, PER_WELL
from ppl_mix.errors import InputError, listing
from ppl_mix.study import survey
from ppl_mix.study.design import only_one
from ppl_mix.study.markers import PLACES, Marker, markers_of
from ppl_mix.study.outcomes import Outcomes, Question, code_outcomes, left_out

_FLOORS = {"%": 0.01, PER_WELL: 5.0, PER_MILLION: 25.0}
_FEWEST, _FEWEST_APART, _FEW_CASES, _POINTS = 1.0, 4, 10, 21
_FIGURES = ["estimate", "se", "ratio", "lower", "upper", "p_value"]


def _design(mean: np.ndarray, covariates: pd.DataFrame) -> tuple[np.ndarray, list[str]]:
    """Return a column of ones, the marker and the covariates, all standardised.

    A covariate that adds nothing among these subjects, such as a level that none has, is left out.
    """
    varying = covariates.loc[:, covariates.nunique() > 1]
    standard = (varying - varying.mean()) / varying.std(ddof=0)
    kept: list[str] = []
    for name in standard:
        if np.linalg.matrix_rank(standard[[*kept, name]]) > len(kept):
            kept.append(name)
    marker = (mean - mean.mean()) / mean.std()
    return np.column_stack([np.ones(len(mean)), marker, standard[kept]]), kept


def _obstacle(marker: Marker, mean: np.ndarray, cases: np.ndarray) -> str:
    """Say why there can be no estimate, or nothing if there can."""
    if not cases.any() or cases.all():
        return "its subjects are all cases, or none is"
    if np.ptp(mean) < 1e-9:
        return "it is the same in all subjects"
    if marker.kind == "response" and len(set(mean >= 0.5)) == 1:
        return "none of the subjects is likely to respond, or all are"
    # Probabilities near zero give a huge but finite estimate, with far too small an error.
    cells = [x[who].sum() for x in (mean, 1.0 - mean) for who in (cases, ~cases)]
    if marker.kind == "response" and min(cells) < _FEWEST:
        return "of separation: the responders, or the others, have no case or only cases"
    # The sandwich cannot see the error of a slope that a few subjects decide.
    squares = (mean - mean.mean()) ** 2
    if not marker.is_exact and squares.sum() ** 2 < _FEWEST_APART * squares @ squares:
        return f"fewer than about {_FEWEST_APART} subjects differ from the rest in it"
    return ""


def _curve(
    fit: survey.Regression, x: np.ndarray, data: Outcomes, used: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """Average the risk over the covariates, at standardised values of the marker."""
    shares, influence = data.weights[used] / data.weights[used].sum(), []
    risks = np.zeros(len(values))
    for k, value in enumerate(values):
        each, slopes = fit.risks(rows := np.where(np.arange(x.shape[1]) == 1, value, x))
        risks[k] = shares @ each
        influence.append(fit.influence @ (shares * slopes @ rows) + shares * (each - risks[k]))
    risks = risks.clip(1e-12, 1.0 - 1e-12)
    # The design holds the strata's sizes fixed, but the number of cases is a matter of chance.
    strata = pd.DataFrame(np.c_[data.weights[used], np.transpose(influence)]).groupby(
        data.stratum[used]
    )
    sizes, sums = np.split(strata.sum().to_numpy(), [1], axis=1)
    variances = _errors(np.transpose(influence), data, used) ** 2 + (sums**2 / sizes).sum(axis=0)
    half = Z_95 * np.sqrt(variances) / (risks * (1.0 - risks))
    return special.expit(special.logit(risks) + np.outer([0.0, -1.0, 1.0], half))


def _errors(influence: np.ndarray, data: Outcomes, used: np.ndarray) -> np.ndarray:
    """A sampled subject who is not used stays in the design, with no influence."""
    whole = np.zeros((len(used), influence.shape[1]))
    whole[used] = influence
    return np.sqrt(survey.variances(whole, data.stratum))


def _regress(marker: Marker, data: Outcomes) -> tuple[dict[str, Any], dict[str, Any], str]:
    """Return one row of the table, its risk curve, and any note on it."""
    place = match_labels(data.subjects, list(marker.subjects))
    used = data.complete & (place >= 0) & np.isfinite(marker.mean[place])
    mean, cases, weights = marker.mean[place[used]], data.cases[used], data.weights[used]
    row = marker.place | {"marker": marker.kind, "subjects": used.sum(), "cases": cases.sum()}
    if why := _obstacle(marker, mean, cases):
        return row, {}, f"has no estimate, because {why}"
    x, names = _design(mean, data.covariates[used])
    if np.linalg.matrix_rank(x) < x.shape[1] or len(x) <= x.shape[1] + len(set(data.stratum)):
        return (
            row,
            {},
            "has no estimate, because the subjects are too few or the terms are redundant",
        )
    if data.time is None:
        fit = survey.logistic(x, cases, weights / weights.mean())
    else:
        fit = survey.cox(x, cases, weights / weights.mean(), data.time[used])
    if fit.diverged[1]:
        return row, {}, "has no estimate, because of separation: it tells the cases perfectly"
    unit, values = 1.0, np.array([0.0, 1.0])
    if marker.kind == "magnitude":
        doubt = np.broadcast_to(marker.variance, marker.mean.shape)[place[used]]
        between = np.cov(mean, aweights=weights, ddof=0) * len(mean) / (len(mean) - 1)
        unit = np.sqrt(between + np.average(doubt, weights=weights))
        values = np.linspace(mean.min(), mean.max(), _POINTS)
    estimate, error = np.array([fit.coefficients, _errors(fit.influence, data, used)])[:, 1]
    estimate, error = (each * unit / mean.std() for each in (estimate, error))
    # As in R's survey, logistic regression has the design's degrees of freedom.
    df = len(x) - len(set(data.stratum[used])) + 1 - x.shape[1]
    law = stats.norm() if fit.is_cox else stats.t(df)
    ratios = np.exp(estimate + error * law.ppf([0.5, 0.025, 0.975]))
    figures = estimate, error, *ratios, 2.0 * law.sf(abs(estimate / error))
    risks = _curve(fit, x, data, used, (values - mean.mean()) / mean.std())
    curve = dict(zip(["risk", "lower", "upper"], risks.tolist(), strict=True))
    curve |= {"marker": values.tolist(), "cases": mean[cases].tolist(), "scale": marker.scale}
    curve["until"] = None if data.time is None else float(data.time[used][cases].max())
    apart = [name for name, diverged in zip(names, fit.diverged[2:], strict=True) if diverged]
    note = f"leaves out in effect those whom {listing(apart)} separates from the other outcome"
    return row | dict(zip(_FIGURES, figures, strict=True)), curve, (note if apart else "")


def _accounting(study: Any, rows: pd.DataFrame, data: Outcomes, question: Question) -> list[str]:
    """Say who is left out, and what in the sample could mislead."""
    assayed = rows.drop_duplicates("subject")
    place = match_labels(data.subjects, list(assayed["subject"]))
    if not (used := data.complete & (place >= 0)).any():
        raise InputError(
            f"None of the subjects who have an outcome, such as {listing(data.subjects, 3)}, has a "
            f"sample. The samples are of {listing(assayed['subject'], 3)}."
        )
    unlisted = ~np.isin(np.arange(len(assayed)), place)
    notes = [*data.notes, *left_out(assayed["subject"], unlisted, "for want of an outcome")]
    notes += left_out(data.subjects, data.complete & (place < 0), "for want of a sample")
    shares = [used[data.complete & x].mean() for x in (data.cases, ~data.cases) if (used & x).any()]
    if shares and np.ptp(shares) > 0.1:
        notes.append(
            f"{shares[0]:.0%} of the cases have a sample, and {shares[1]:.0%} of the others. The "
            "weights must be the inverse chances of having one, or the risks and any hazard ratios "
            "are biased."
        )
    arms = assayed["arm"].iloc[place[used]] if "arm" in assayed else pd.Series()
    if arms.nunique() > 1 and not any(
        arms.groupby(x[used].to_numpy()).nunique().min() == 1
        for _, x in data.covariates.items()
        if x.nunique() == 2
    ):
        notes.append(
            "The subjects are of several arms, so a marker can stand in for the arm. Keep one arm "
            "in the outcomes, or adjust for it."
        )
    if (cases := data.cases[used].sum()) < _FEW_CASES:
        notes.append(f"With only {cases} cases, the intervals are likely to be too narrow.")
    return notes


def _exact(name: Any, values: pd.Series, subjects: pd.Series) -> Marker:
    kind = "response" if values.dropna().isin([0.0, 1.0]).all() else "magnitude"
    return Marker(
        {"endpoint": name}, kind, subjects, values.to_numpy(), scale=str(name), is_exact=True
    )


def correlates(study: Any, question: Question) -> pd.DataFrame:
    """Make the table. Its ``attrs`` have the notes, the methods and the risk curves."""
    floor = _FLOORS[study.coded.unit] if question.floor is None else question.floor
    if isinstance(floor, bool) or not isinstance(floor, int | float) or not floor > 0:
        raise InputError(f"floor must be a number above 0, not {floor!r}.")
    data, rows = code_outcomes(question), study.rows
    visit = only_one(question.visit, study.design.levels("visit"), "The visit of the correlates")
    rows = rows if visit is None else rows[rows["visit"] == visit]
    notes = _accounting(study, rows, data, question)
    markers = [*markers_of(study, rows, floor)]
    markers += [_exact(name, values, data.subjects) for name, values in data.markers.items()]
    found, curves, remarks = zip(*(_regress(each, data) for each in markers), strict=True)
    keys = [name for name in PLACES if name in rows]
    table = pd.DataFrame(found, columns=[*keys, "marker", *_FIGURES, "holm_p", "subjects", "cases"])
    tested = table["p_value"].dropna()
    table["holm_p"] = holm(tested, 0 * tested)
    for remark in dict.fromkeys(filter(None, remarks)):
        own = [x for x, said in zip(markers, remarks, strict=True) if said == remark]
        names = [" ".join([*map(label_text, x.place.values()), x.kind]) for x in own]
        notes.append(f"{'Each of ' if len(names) > 1 else ''}{listing(names, 4)} {remark}.")
    table.attrs = {"notes": notes, "curves": dict(enumerate(curves))}
    table.attrs |= {"methods": _methods(study, question, visit, floor), "outcome": question.outcome}
    table.attrs["time"] = question.time
    return table


def _methods(study: Any, question: Question, visit: Any, floor: float) -> str:
    kind = "Logistic" if question.time is None else "Cox"
    at = "" if visit is None else f" at the visit {label_text(visit)}"
    adjusted = f", adjusted for {listing(listed(question.adjust), 20)}" if question.adjust else ""
    parts = [
        f"{kind} regression of {question.outcome!r} on each marker{at}{adjusted}.",
        f"A magnitude is log10 of the net response plus {floor:g}, and its ratio is for one SD.",
        "A marker other than a breadth is the posterior mean of the true value, and that SD is the "
        "true value's."
        if study.plan.rule == "model"
        else "The markers are the calls and the observed nets, whose noise dilutes the ratios.",
        (f"Subjects are weighted by {question.weights!r}." if question.weights else ""),
        "Standard errors are the design's sandwich"
        + (f", within {question.sampling_strata!r}" if question.sampling_strata else "")
        + ". Holm's adjustment is over all the rows.",
    ]
    return " ".join(filter(None, parts))
