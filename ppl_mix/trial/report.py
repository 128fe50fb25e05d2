"""A trial's section: rates, magnitudes over time, the check by known negatives, and quality."""

from functools import partial

import numpy as np
import pandas as pd

from ppl_mix.assay.arms import arm_name, members_of
from ppl_mix.assay.evaluation import truth_of
from ppl_mix.assay.sections import add_set_aside, add_truth
from ppl_mix.errors import counted, listing
from ppl_mix.report.parts import HALF, Choices, Picture, Section, Table, number, picture
from ppl_mix.trial import calls, plots
from ppl_mix.trial.negative_check import implied_fdr
from ppl_mix.trial.result import TrialFit, structure_of

_BLOCK, _NONE = ["antigen", "parent"], "\u2013"
_FEWEST_TESTS = 100  # of known negatives, from which the first lines give an implied FDR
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


def _negatives(fit: TrialFit, fdr: float) -> Table:
    title, check = "Negative-control check", fit.negative_controls(fdr)
    if check.empty:
        note = (
            "No known negatives were declared, so the calls cannot be checked, and whatever an "
            "antigen adds in everyone counts as a response. If some samples cannot respond, such "
            "as those of a baseline visit, declare them with --known-negative (or "
            "known_negative=)."
        )
        return Table(title, pd.DataFrame(), note=note)
    cells = _places(check)
    names = cells.shape[1]
    cells["Samples\nWould be called"] = [
        f"{x.would_be_called} / {x.known_negatives}" for x in check.itertuples()
    ]
    cells["Subsets\nWould be called"] = [
        f"{x.subset_calls} / {x.subset_tests} ({x.share:.1%})" for x in check.itertuples()
    ]
    cells["Implied FDR"] = [_NONE if np.isnan(x) else f"{x:.1%}" for x in check["implied_fdr"]]
    cells["Largest shift in non-responders"] = [
        _NONE
        if np.isnan(x.shift_fold)
        else f"{x.shift_subset}: +{number(x.shift, 2)}% ({x.shift_fold:.2f}-fold)"
        for x in check.itertuples()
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
    places = _places(items, (*_BLOCK, "subset"))
    tally = items["responder"].groupby([places[x] for x in places], sort=False).agg(["sum", "size"])
    cells = tally.set_axis(["Called", "Samples"], axis=1).astype(str).reset_index()
    return Table(
        "Calls in each subset, without known negatives", cells, places.shape[1], folded=True
    )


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
    return (
        "The cell counts of all visits, antigens and parents were modelled together as negative "
        "binomial, given the parent count, with a background for each sample and subset and an "
        "effect that each well's subsets shared. Each control well counted once. A response added "
        f"a share of cells to the background, of a size that varied by sample.{shift} A response "
        "was "
        "called if it was more likely than not, the stimulated share was above the sample's own "
        f"control, and the q-value, pooled over the trial, was at most {fdr:g}. The arms did not "
        "enter the model. Intervals are 95%."
    )


def trial_section(fit: TrialFit, choices: Choices) -> Section:
    """Make the section of a trial model's fit."""
    fdr, structure, summary = choices.fdr, structure_of(fit), fit.datasets["latent_summary"]
    coded = structure.coded
    items, blocks = (calls.call(coded, summary, fdr, by) for by in (None, _BLOCK))
    items, blocks = (
        calls.with_labels(coded, x[x["tested"] & ~x["known_negative"]], ["prob", "responder"])
        for x in (items, blocks)
    )
    found, tests = items["responder"].sum(), len(items)
    unit = " and ".join(x for x in _BLOCK if x in blocks)
    answer = (
        f"{blocks['responder'].sum()} of {len(blocks)} tests of a "
        f"sample{f' by {unit}' * bool(unit)} show a response. Subset by subset, there are {found} "
        f"responses in {tests} tests."
    )
    headline = {"Responses": f"{blocks['responder'].sum()} of {len(blocks)}", "Calls": str(found)}
    section = Section(answer, headline, _methods(fit, fdr), "Responders")
    section.summary = (
        f"A TrialModel called {found} responses in {tests} tests of a subset, at an FDR of {fdr:g}."
    )
    if coded.declared.any():
        called, among, rate = implied_fdr(structure, summary, fdr)
        everywhere = coded.declared.any(axis=2).all()
        where = "" if everywhere else " for the antigens and parents that have them"
        check = (
            f"The known negatives would be called in {called} of their {among} tests of a subset"
        )
        check += f", which implies an FDR of {rate:.1%}{where} (an optimistic figure)" * int(
            np.isfinite(rate) and among >= _FEWEST_TESTS
        )
        section.answer, section.summary = f"{answer} {check}.", f"{section.summary} {check}."
    read = ", ".join(f"{role} = {name!r}" for role, name in coded.columns.items())
    section.summary += f"\n  The columns of the design are {read}." * bool(read)
    if positive := coded.positive_controls:
        section.summary += (
            f"\n  The positive control, {listing(positive)}, was kept out of the fit."
        )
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
            _by_subset(items),
            _responders(blocks),
        ]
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
    if len(check := fit.negative_controls(fdr)):
        tables["negative_controls"] = check
    return tables
