"""A trial's section: rates, magnitudes over time, the check by known negatives, and quality."""

from functools import partial

import numpy as np
import pandas as pd

from ppl_mix.assay.arms import arm_name, lacking_arms, members_of
from ppl_mix.assay.evaluation import truth_of
from ppl_mix.assay.sections import add_set_aside, add_truth
from ppl_mix.errors import counted, listing
from ppl_mix.report.parts import HALF, Choices, Picture, Section, Table, number, picture
from ppl_mix.trial import calls, plots
from ppl_mix.trial.coding import CodedTrial
from ppl_mix.trial.negative_check import check
from ppl_mix.trial.result import TrialFit
from ppl_mix.trial.saved import structure_of
from ppl_mix.trial.table_checks import union_facts

_BLOCK, _NONE = ["antigen", "parent"], "\u2013"
_FEWEST_TESTS = 40  # of known negatives, from which the first lines give an implied FDR
_MOST_PICTURES, _MOST_OPEN_ROWS = 12, 25


def _places(table: pd.DataFrame, names: tuple[str, ...] = (*_BLOCK, "visit")) -> pd.DataFrame:
    """Return the columns that say where each row belongs, as text under their headings."""
    return table.filter(names).astype(str).rename(columns=str.capitalize)


def _interval(table: pd.DataFrame, form: str) -> pd.Series:
    return pd.Series(
        [form.format(*100 * x) for x in table[["estimate", "lower", "upper"]].to_numpy()],
        table.index,
    )


def _rates(fit: TrialFit, arm: str | None, fdr: float) -> Table:
    rates = fit.response_rates(arm, fdr)
    shown = rates["responders"].astype(str) + " / " + rates["subjects"].astype(str)
    shown += np.where(rates["known_negatives"] > 0, "\u2020", "")
    parts = [
        (rates, "Responders", shown),
        (rates, "Rate, % (95% interval)", _interval(rates, "{:.0f} ({:.0f}\u2013{:.0f})")),
    ]
    cells = _places(rates).assign(every="").drop_duplicates()
    names = cells.shape[1] - 1

    def add(table: pd.DataFrame, heading: str, values: pd.Series) -> pd.DataFrame:
        return cells.merge(_places(table).assign(every="", **{heading: values}), how="left")

    for level in [None] if arm is None else members_of(fit.counts, arm):
        for table, heading, values in parts:
            own = table if arm is None else table[table["arm"] == level]
            cells = add(own, f"{arm_name(arm, level)}\n" * bool(arm) + heading, values)
    if arm is not None and rates["arm"].nunique() > 1:
        for level, own in fit.rate_differences(arm, fdr).groupby("arm", sort=False):
            lead = f"{arm_name(arm, level)} less {arm_name(arm, own['reference'].iloc[0])}"
            cells = add(
                own,
                f"{lead}\nDifference (95% interval)",
                _interval(own, "{:.0f} ({:.0f} to {:.0f})"),
            )
    note = (
        "A responder is a sample that is called for a response in some subset, even if it is not "
        "certain in which. The intervals are Wilson's for a rate and Newcombe's for a difference, "
        "and take the calls as given."
    )
    if rates["known_negatives"].any():
        note += " \u2020 These include known negatives, called as if they were undeclared."
    return Table("Response rates", cells.drop(columns="every").fillna(_NONE), names, note)


def _magnitudes(fit: TrialFit, arm: str | None, fdr: float) -> Table:
    items, visits, arms = plots.magnitude_rows(fit, arm, fdr)
    labels = _places(fit.responders(fdr), (*_BLOCK, "subset"))
    groups = [own for _, own in plots.leading_subsets(items).groupby(_BLOCK)]
    rows = []
    pictures: list[Picture] = []
    least = sorted((own["prob"].sum() for own in groups), reverse=True)[:_MOST_PICTURES][-1]
    for own in groups:
        named = labels.loc[own.index[0]].to_dict()
        for k, part in own.groupby("arm"):
            medians = part.groupby("visit")["observed"].median().map(partial(number, digits=2))
            cells = {
                f"{visits[v]}\nMedian, %".lstrip(): medians.get(v, _NONE)
                for v in range(len(visits))
            }
            rows.append(named | ({"Arm": arms[k]} if arm else {}) | cells)
        if own["prob"].sum() >= least and len(pictures) < _MOST_PICTURES:
            caption = "A point is a sample, filled if it is called. The large markers are medians."
            draw = partial(plots.draw_magnitudes, own, visits, arms)
            pictures.append(picture(", ".join(named.values()), caption, draw, (HALF, 3.0)))
    note = (
        "The stimulated percentage less the control's, in the subset with the most response. The "
        "figures show a value below zero at zero."
    ) + f" Only the {_MOST_PICTURES} with the most response are drawn." * (
        len(groups) > _MOST_PICTURES
    )
    title = "Magnitudes" + " over time" * (len(visits) > 1)
    return Table(
        title,
        pd.DataFrame(rows),
        labels.shape[1] + bool(arm),
        note,
        len(rows) > _MOST_OPEN_ROWS,
        pictures,
    )


def _share(called: int, tests: int) -> str:
    return f"{called} / {tests} ({called / tests:.1%})" if tests else _NONE


def _negatives(fit: TrialFit, fdr: float) -> Table:
    title, found = "Negative-control check", fit.negative_controls(fdr)
    if found.empty:
        note = (
            "No known negatives were declared, so the calls cannot be checked, and whatever an "
            "antigen adds in everyone counts as a response. If some samples cannot respond, such "
            "as those of a baseline visit, declare them with --known-negative (or "
            "known_negative=)."
        )
        return Table(title, pd.DataFrame(), note=note)
    cells = _places(found)
    names = cells.shape[1]
    levels = {
        "Samples": ("would_be_called", "known_negatives", "sample_implied_fdr"),
        "Subsets": ("subset_calls", "subset_tests", "implied_fdr"),
    }
    for level, (called, tests, rate) in levels.items():
        cells[f"{level}\nWould be called"] = list(map(_share, found[called], found[tests]))
        if rate in found:
            cells[f"{level}\nImplied FDR"] = [
                _NONE if np.isnan(x) else f"{x:.1%}" for x in found[rate]
            ]
    cells["Largest shift in non-responders"] = [
        _NONE
        if np.isnan(x.shift_fold)
        else f"{x.shift_subset}: +{number(x.shift, 2)}% ({x.shift_fold:.2f}-fold)"
        for x in found.itertuples()
    ]
    note = (
        "Each known negative gets the call that it would have had undeclared. The implied FDR is "
        "that of the other samples' calls, if their non-responders are called as often. It is "
        "optimistic, because the model learnt from these same samples, and because a false call is "
        "likelier in a sample that truly responds in another subset. A response means more than "
        "the shift, which is what the antigen adds in a typical non-responder, in percent of the "
        "parent cells and as a fold change of the background."
    )
    return Table(title, cells, names, note)


def _quality(fit: TrialFit) -> Table:
    flagged, positive = fit.quality(), structure_of(fit).coded.positive_controls
    note = (
        f"The positive controls ({', '.join(positive)}) were kept out of the fit."
        if positive
        else "The table has no positive control."
    ) + " No other well was left out: to leave one out, delete its rows and fit again."
    cells = _places(flagged, tuple(flagged)) if len(flagged) else pd.DataFrame()
    return Table(
        f"Quality: {len(flagged)} well{'s' * (len(flagged) != 1)} flagged",
        cells,
        cells.shape[1],
        note,
        len(cells) > _MOST_OPEN_ROWS,
    )


def _by_subset(items: pd.DataFrame) -> Table:
    places, known = _places(items, (*_BLOCK, "subset")), items["known_negative"]
    columns = {"Called": items["responder"] & ~known, "Samples": ~known}
    columns |= {"called": items["responder"] & known, "negatives": known}
    tally = pd.DataFrame(columns).groupby([places[x] for x in places], sort=False).sum()
    shares = list(map(_share, tally.pop("called"), tally.pop("negatives")))
    cells = tally.astype(str).reset_index()
    if known.any():
        cells["Known negatives that would be called"] = shares
    return Table("Calls in each subset", cells, places.shape[1], folded=True)


def _responders(blocks: pd.DataFrame) -> Table:
    called = blocks[blocks["responder"]]
    places = _places(called).assign(every="")
    names = called["subject"].astype(str).groupby([places[x] for x in places]).agg(", ".join)
    cells = names.rename("Subjects").reset_index().drop(columns="every")
    return Table("Who responded", cells, cells.shape[1], folded=True)


def _methods(fit: TrialFit, fdr: float) -> str:
    shift = (
        " The known negatives set how far each antigen raised the counts of non-responders, and a "
        "response was an increase beyond that."
    ) * ("shift" in fit.estimates)
    about = fit.info["declaration"]
    noise = f" The noise was estimated first, and then held fixed. {about.get('teachers')}"
    noise *= "teachers" in about
    if "all_counts" in fit.tables:
        noise += " The parameters and the thresholds were those of an earlier fit."
    return (
        "The cell counts of all visits, antigens and parents were modelled together as negative "
        "binomial, given the parent count, with a background for each sample and subset and an "
        "effect that each well's subsets shared. Each control well counted once. A response added "
        f"a share of cells to the background, of a size that varied by sample.{noise}{shift} A "
        "response was called if it was more likely than not, the stimulated share was above the "
        f"sample's own control, and the q-value, pooled over the trial, was at most {fdr:g}. The "
        "arms did not enter the model. Intervals are 95%."
    )


def _negatives_sentence(fit: TrialFit, coded: CodedTrial, fdr: float) -> str:
    """Say how often the known negatives would be called, at both levels that the report counts."""
    summary, sentences = fit.datasets["latent_summary"], []
    where = (
        "" if coded.declared.any(axis=2).all() else " for the antigens and parents that have them"
    )
    for unit in ("sample", "subset"):
        called, tests, rate = check(coded, summary, fdr, unit)
        if not tests:
            return ""
        implied = f", which implies an FDR of {rate:.1%}{where}"
        sentences.append(
            f"in {called} of their {tests} tests of a {unit} ({called / tests:.1%})"
            + implied * int(np.isfinite(rate) and tests >= _FEWEST_TESTS)
        )
    return (
        f" The known negatives would be called {sentences[0]}. They would be called {sentences[1]}."
        " These figures are optimistic, because the same samples taught the model."
    )


def trial_section(fit: TrialFit, choices: Choices) -> Section:
    """Make the section of a trial model's fit."""
    fdr, structure, summary = choices.fdr, structure_of(fit), fit.datasets["latent_summary"]
    coded = structure.coded
    shown = ["prob", "responder", "known_negative", "fitted"]
    every, blocks = (
        calls.with_labels(coded, calls.call(coded, summary, fdr, by).query("tested"), shown)
        for by in (None, _BLOCK)
    )
    items, blocks = (x.query("fitted and not known_negative") for x in (every, blocks))
    found, tests = items["responder"].sum(), len(items)
    unit = " and ".join(x for x in _BLOCK if x in blocks)
    answer = (
        f"{blocks['responder'].sum()} of {len(blocks)} tests of a "
        f"sample{f' by {unit}' * bool(unit)} show a response. Subset by subset, there are {found} "
        f"responses in {tests} tests."
    )
    headline = {"Responses": f"{blocks['responder'].sum()} of {len(blocks)}", "Calls": str(found)}
    section = Section(answer, headline, _methods(fit, fdr), "Responders")
    negatives = _negatives_sentence(fit, coded, fdr)
    section.answer += negatives
    section.summary = (
        f"A TrialModel called {blocks['responder'].sum()} responses in {len(blocks)} tests of a "
        f"sample, and {found} in {tests} tests of a subset, at an FDR of {fdr:g}.{negatives}"
    )
    read = ", ".join(f"{role} = {name!r}" for role, name in coded.columns.items())
    section.summary += f"\n  The columns of the design are {read}." * bool(read)
    if positive := coded.positive_controls:
        section.summary += (
            f"\n  The positive control, {listing(positive)}, was kept out of the fit."
        )
    for fact in union_facts(coded):
        section.summary += f"\n  {fact}"
        section.methods += f" {fact}"
    if flagged := len(fit.quality()):
        section.summary += f"\n  The report flags {counted(flagged, 'well')} for you to look at."
    section.preface = (
        f"A sample is one subject at one visit. The false discovery rate (FDR) is {100 * fdr:g}%: "
        "at most about that share of the calls is expected to be wrong. It holds over the whole "
        "trial, and may be higher within one antigen, visit or arm."
    )
    if choices.detailed:
        section.tables = [
            _rates(fit, choices.arm, fdr),
            _magnitudes(fit, choices.arm, fdr),
            _negatives(fit, fdr),
            _quality(fit),
            _by_subset(every),
            _responders(blocks),
        ]
    section.remarks += lacking_arms(fit.counts, choices.arm)
    add_set_aside(section, fit.set_aside)
    if choices.truth is not None:
        keys = [x for x in ("subject", "visit", *_BLOCK, "subset") if x in items]
        truth = truth_of(fit.counts, choices.truth, [coded.columns.get(x, x) for x in keys])
        add_truth(section, items.join(truth, on=keys), choices.truth, choices.detailed)
    return section


def trial_tables(fit: TrialFit, choices: Choices) -> dict[str, pd.DataFrame]:
    """Return the tables that the command writes, by the names of their files."""
    fdr, arm = choices.fdr, choices.arm
    subjects, blocks = fit.subjects(), fit.responders(fdr, by=_BLOCK)
    tables = {
        "responders": fit.responders(fdr, fisher=True),
        "subjects": blocks.join(subjects[subjects.columns.difference(blocks.columns)]),
        "net_responses": fit.net_responses(),
        "rates": fit.response_rates(arm, fdr),
        "quality": fit.quality(),
    }
    if arm and tables["rates"]["arm"].nunique() > 1:
        tables["rate_differences"] = fit.rate_differences(arm, fdr)
    if len(negatives := fit.negative_controls(fdr)):
        tables["negative_controls"] = negatives
    return tables
