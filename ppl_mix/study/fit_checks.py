"""What a trial's fit adds to the report of its study: the checks of the model's calls."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.assay.evaluation import truth_of
from ppl_mix.assay.rule import Rule
from ppl_mix.assay.sections import add_set_aside, add_truth
from ppl_mix.data.labels import match_labels
from ppl_mix.errors import counted, listing
from ppl_mix.report.parts import OF_THE_MODEL, Section, Table, number
from ppl_mix.study.tables import NONE, out_of, percent, places
from ppl_mix.trial import calls
from ppl_mix.trial.negative_check import check
from ppl_mix.trial.result import TrialFit
from ppl_mix.trial.saved import coding_of
from ppl_mix.trial_table.checks import union_facts
from ppl_mix.trial_table.coding import CodedTrial

_BLOCK = ["antigen", "parent"]
_PLACES = [*_BLOCK, "visit"]
_FEWEST_TESTS = 40  # of known negatives, from which the first lines give an implied FDR
_MOST_OPEN_ROWS = 25
_STAYING = " These wells stay in the fit. To leave some out, declare exclusions and fit again."


def _negatives(fit: TrialFit, fdr: float) -> Table:
    title, found = "Negative-control check", fit.negative_controls(fdr)
    if found.empty:
        note = (
            "No known negatives were declared, so the calls cannot be checked, and whatever an "
            "antigen adds in everyone counts as a response. If some samples cannot respond, such "
            "as those of a baseline visit, declare them as the plan's known_negative."
        )
        return Table(title, pd.DataFrame(), note=note)
    cells = places(found, _BLOCK)
    names, unit = cells.shape[1], f" {coding_of(fit).unit}".replace(" %", "%")
    levels = {
        "Samples": ("would_be_called", "known_negatives", "sample_implied_fdr"),
        "Subsets": ("subset_calls", "subset_tests", "implied_fdr"),
    }
    for level, (called, tests, rate) in levels.items():
        cells[f"{level}\nWould be called"] = list(map(out_of, found[called], found[tests]))
        if rate in found:
            cells[f"{level}\nImplied FDR"] = [
                NONE if np.isnan(x) else f"{percent(x)}%" for x in found[rate]
            ]
    cells["Largest shift in non-responders"] = [
        NONE
        if np.isnan(x.shift_fold)
        else f"{x.shift_subset}: +{number(x.shift, 2)}{unit} ({x.shift_fold:.2f}-fold)"
        for x in found.itertuples()
    ]
    note = (
        "Each known negative gets the model's call that it would have had undeclared. The implied "
        "FDR is "
        "that of the other samples' calls, if their non-responders are called as often. It is "
        "optimistic, because the model learnt from these same samples, and because a false call is "
        "likelier in a sample that truly responds in another subset. A response means more than "
        "the shift, which is what the antigen adds in a typical non-responder, as a net "
        "response and as a fold change of the background."
    )
    return Table(title, cells, names, note)


def _quality(fit: TrialFit) -> Table:
    flagged, positive = fit.quality(), coding_of(fit).positive_controls
    note = (
        f"The positive controls ({', '.join(positive)}) were kept out of the fit."
        if positive
        else "The table has no positive control."
    ) + (_STAYING if len(flagged) else "")
    cells = places(flagged, list(flagged)) if len(flagged) else pd.DataFrame()
    return Table(
        f"Quality: {counted(len(flagged), 'well')} that the model finds odd",
        cells,
        cells.shape[1],
        note,
        len(cells) > _MOST_OPEN_ROWS,
    )


def _responders(blocks: pd.DataFrame, visits: list[Any]) -> Table:
    order = {x: pd.factorize(blocks[x])[0] for x in _PLACES if x in blocks}
    if visits:
        order["visit"] = match_labels(blocks["visit"], visits)
    blocks = blocks.iloc[np.lexsort([*order.values()][::-1])] if order else blocks
    called = blocks[blocks["responder"]].reset_index(drop=True)
    where = places(called, _PLACES).assign(every="")
    names = (
        called["subject"].astype(str).groupby([where[x] for x in where], sort=False).agg(", ".join)
    )
    cells = names.rename("Subjects").reset_index().drop(columns="every")
    return Table("Who responded in any subset, by the model", cells, cells.shape[1], folded=True)


def _methods(fit: TrialFit) -> str:
    shift = ""
    if "shift" in fit.estimates:
        shift = (
            " The known negatives set how far each antigen raised the counts of non-responders, "
            "and a response was an increase beyond that."
        )
    about = fit.info["declaration"]
    noise = ""
    if "teachers" in about:
        noise = f" The noise was estimated first, and then held fixed. {about['teachers']}"
    if "all_counts" in fit.tables:
        noise += " The parameters and the thresholds were those of an earlier fit."
    return (
        "The cell counts of all visits, antigens and parents were modelled together as negative "
        "binomial, given the parent count, with a background for each sample and subset and an "
        "effect that each well's subsets shared. Each control well counted once. A response added "
        f"a share of cells to the background, of a size that varied by sample.{noise}{shift} "
        "The arms did not enter the model."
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
        sentence = f"in {called} of their {tests} tests of a {unit} ({percent(called / tests)}%)"
        if np.isfinite(rate) and tests >= _FEWEST_TESTS:
            sentence += f", which implies an FDR of {percent(rate)}%{where}"
        sentences.append(sentence)
    return (
        f" The known negatives would be called {sentences[0]}. They would be called {sentences[1]}."
        " These figures are optimistic, because the same samples taught the model."
    )


def _closing_lines(fit: TrialFit, coded: CodedTrial, fdr: float) -> list[str]:
    """Say what else the reader of the command's output should know."""
    lines = []
    called, tests, _ = check(coded, fit.datasets["latent_summary"], fdr, "sample")
    if tests:
        lines.append(f"Known negatives would be called in {called} of their {tests} tests.")
    if named := [f"{role} = {name!r}" for role, name in coded.columns.items() if role != name]:
        lines.append(f"The design's columns are {', '.join(named)}.")
    if coded.batch:
        lines.append(f"Each well has the controls of its own {listing(coded.batch)}.")
    if coded.positive_controls:
        lines.append(f"The positive control {listing(coded.positive_controls)} was not fitted.")
    lines += union_facts(coded)
    if flagged := len(fit.quality()):
        lines.append(f"The report flags {counted(flagged, 'well')} for you to look at.")
    return lines


def add_to(section: Section, study: Any, truth: str | None, detailed: bool) -> None:
    """Add a fit's checks, methods and summary to the section of its study."""
    fit, fdr, visits = study.fit, study.plan.fdr, study.design.levels("visit")
    coded, summary = coding_of(fit), fit.datasets["latent_summary"]
    shown = ["prob", "q_value", "responder", "known_negative", "fitted"]
    shown += Rule.saved_in(summary.attrs).columns
    every, blocks = (
        calls.with_labels(coded, calls.call(coded, summary, fdr, by).query("tested"), shown)
        for by in (None, _BLOCK)
    )
    items, blocks = (x.query("fitted and not known_negative") for x in (every, blocks))
    section.methods = " ".join([_methods(fit), section.methods, *union_facts(coded)])
    section.answer += _negatives_sentence(fit, coded, fdr)
    section.summary = "\n".join([section.summary, *_closing_lines(fit, coded, fdr)])
    if detailed:
        section.tables += [_negatives(fit, fdr), _quality(fit), _responders(blocks, visits)]
    add_set_aside(section, fit.set_aside)
    section.tables = [
        x if x.part else replace(x, part=OF_THE_MODEL, in_appendix=True) for x in section.tables
    ]
    if truth is not None:
        keys = [x for x in ("subject", "visit", *_BLOCK, "subset") if x in items]
        known = truth_of(fit.counts, truth, [coded.columns.get(x, x) for x in keys])
        add_truth(section, items.join(known, on=keys), truth, detailed)


def trial_tables(fit: Any, fdr: float, arm: str | None) -> dict[str, pd.DataFrame]:
    """Return the fit's own tables that the commands write, by the names of their files."""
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
