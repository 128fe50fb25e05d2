"""A responder fit's section: who responded, in what, and the figures."""

from functools import partial

import pandas as pd

from ppl_mix.assay import evaluation
from ppl_mix.assay.arms import arm_name, members_of
from ppl_mix.assay.calls import ANY_SUBSET
from ppl_mix.assay.plots import response_rates
from ppl_mix.assay.rule import Rule
from ppl_mix.assay.scores import degrees
from ppl_mix.assay.sections import add_set_aside, add_truth
from ppl_mix.errors import counted
from ppl_mix.report.parts import HALF, WHOLE, Choices, Picture, Section, Table, picture
from ppl_mix.report.plots import correlations
from ppl_mix.report.style import height_for
from ppl_mix.responder import plots
from ppl_mix.responder.joint_draws import JointDraws
from ppl_mix.responder.result import ResponderFit

_MOST_SUBSETS = 24
_MOST_NAMED = 12


def _methods(fit: ResponderFit, fdr: float) -> str:
    options = fit.info["declaration"]
    noise = "beta-binomial" if options["overdispersion"] else "binomial"
    effect = {
        "additive": "added a share of cells to the background, of a size that varied by subject",
        "logit": "raised the log odds of the stimulated sample by an amount fixed for each subset",
    }[options["effect"]]
    level = {
        "subset": "Each subject could respond in any of the subsets"
        + (", under an Ising prior that linked them" if options["coupling"] != "none" else ""),
        "subject": "A subject responded in all subsets or in none",
    }[options["level"]]
    rule = Rule.saved_in(fit.datasets["latent_summary"].attrs)
    besides = ""
    if rule.least_evidence:
        besides = (
            f", its own probability was at least {rule.least_probability:g}, its posterior odds "
            f"were at least {rule.least_evidence:g} times its prior odds, and its stimulated share "
            "was above the control's. The rate of response in a subset was estimated from that "
            "subset's counts alone"
        )
    wells = " All subsets of a well shared a random effect." if "wells" in fit.info else ""
    return (
        f"Cell counts were modelled as {noise}, given the parent count, in a mixture of mixed "
        f"models with {options['random']} random effects for each subject's background.{wells} A "
        f"response {effect}. {level}. A subject was called a responder in a subset if the "
        "q-value, the mean probability of no response among all pairs of subject and subset at "
        f"least as probable, was at most {fdr:g}{besides}. Intervals are 95%."
    )


def _by_subset(
    fit: ResponderFit, calls: pd.DataFrame, arms: dict, arm: str | None, shown: list
) -> Table:
    rates, columns = fit.response_rates(arm), {}
    either = calls.groupby("subject", sort=False, observed=True)["responder"].any().reset_index()
    both = pd.concat([calls, either.assign(subset=ANY_SUBSET)])
    for name, members in arms.items():
        called = both[both["subject"].isin(members)].groupby("subset", sort=False)["responder"]
        own = (rates if arm is None else rates[rates["arm"] == name]).set_index("subset")
        lead, tally = "" if arm is None else f"{arm_name(arm, name)}\n", called.agg(["sum", "size"])
        columns[f"{lead}Called"] = tally.apply(lambda x: f"{x['sum']} / {x['size']}", axis=1)
        columns[f"{lead}Rate, % (95% interval)"] = own.dropna().apply(
            lambda x: f"{100 * x.estimate:.0f} ({100 * x.lower:.0f}\u2013{100 * x.upper:.0f})",
            axis=1,
        )
    cells = pd.DataFrame(columns).reindex([*shown, ANY_SUBSET]).fillna("\u2013")
    note = (
        "The rate is the model's estimate for the population. It also counts responses too faint "
        "to call, so it can exceed the share called."
    )
    return Table("Responses by subset", cells.rename_axis("Subset").reset_index(), note=note)


def _by_subject(fit: ResponderFit, calls: pd.DataFrame, arms: dict, arm: str | None) -> Table:
    def named(subsets: pd.Series) -> str:
        rest = f" and {len(subsets) - _MOST_NAMED} more" if len(subsets) > _MOST_NAMED else ""
        return ", ".join(map(str, subsets[:_MOST_NAMED])) + rest

    subjects = fit.subjects().set_index("subject")
    subjects = subjects.sort_values("functionality", ascending=False, kind="stable")
    called = calls[calls["responder"]].groupby("subject", observed=True)["subset"]
    columns = {"Subject": subjects.index.to_series()}
    if arm is not None:
        columns["Arm"] = pd.Series(
            {x: str(name) for name, members in arms.items() for x in members}
        )
    columns["Called in"] = pd.Series({x: named(own) for x, own in called}, dtype=object)
    columns["Probability of any response"] = subjects["prob"].map("{:.3f}".format)
    columns["Functionality"] = subjects["functionality"].map("{:.3f}".format)
    cells = pd.DataFrame(columns).reindex(subjects.index).fillna("\u2013")
    return Table(f"Each of the {len(cells)} subjects", cells, len(columns) - 2, folded=True)


def _pictures(fit: ResponderFit, arm: str | None, shown: list, arms: int) -> list[Picture]:
    options, fitted = fit.info["declaration"], JointDraws.of(fit).spec.coded.subsets
    boolean = degrees(list(fit.datasets["latent_summary"]["subset"].to_numpy())) is not None
    tall = max(height_for(len(shown) + 1, 0.08 + 0.08 * min(arms, 3)), 4.1)
    found = [
        picture(
            "Probability of response",
            "A column is a subject, and a row a subset. Grey was not measured.",
            partial(plots.probabilities, fit, subsets=shown, arm=arm),
            (WHOLE, height_for(len(shown) + 2)),
        ),
        picture(
            "Control against stimulated",
            "A point is one subject in one subset. A response lies above the diagonal.",
            partial(plots.proportions, fit, subsets=shown, arm=arm),
            (HALF, min(tall, 5.2)),
        ),
        picture(
            "Response rates",
            "The estimated share who respond, with its 95% interval.",
            partial(response_rates, fit, subsets=shown, arm=arm),
            (HALF, tall),
        ),
        picture(
            "Breadth of response",
            "A point is a subject, and a box the quartiles. "
            + (
                "Subsets with more markers weigh more."
                if boolean
                else "The score is the mean probability over the subsets."
            ),
            partial(
                plots.scores, fit, score=("poly" if boolean else "") + "functionality", arm=arm
            ),
        ),
        picture(
            "Does the model fit?",
            "The lines are the observed wells. They should lie within the bands, which hold 95% of "
            "trials simulated from the model.",
            partial(plots.predictive_check, fit),
        ),
    ]
    if options["random"] == "correlated" and len(fitted) > 1:
        caption = "How the subsets' background levels go together across subjects."
        found.append(picture("Correlation of backgrounds", caption, partial(correlations, fit)))
    if options["level"] == "subset" and len(fitted) > 1:
        caption = "A line joins two subsets if the 95% interval of their link leaves out zero."
        found.append(picture("Linked responses", caption, partial(plots.network, fit)))
    return found


def _answer(
    fit: ResponderFit, calls: pd.DataFrame, arms: dict, arm: str | None, fdr: float
) -> Section:
    """Who responded, and in what."""
    called = calls[calls["responder"]]
    surest = called.groupby("subject", observed=True)["prob"].max()
    tallies = {k: f"{x.isin(surest.index).sum()} of {len(x)}" for k, x in arms.items()}
    answer = f"{len(surest)} of {calls['subject'].nunique()} subjects responded"
    if arm is not None:
        answer += ": " + ", ".join(
            f"{x} where {arm} is \u201c{k}\u201d" for k, x in tallies.items()
        )
    answer += f". Subset by subset, that is {len(called)} responses in {len(calls)} tests."
    commonest = called["subset"].astype(str).value_counts().head(3)
    most = [f"{name} ({times})" for name, times in commonest.items()]
    if most:
        answer += f" The subsets with the most responders: {'; '.join(most)}."
    headline = {
        "Responders" + (f"\n{arm_name(arm, k)}" if arm is not None else ""): x
        for k, x in tallies.items()
    }
    headline |= {"Calls": str(len(called)), "Most often in": "\n".join(most) or "\u2013"}
    section = Section(answer, headline, _methods(fit, fdr), "Responders")
    section.preface = (
        "A call says that one subject responded in one subset. The false discovery rate is "
        f"{100 * fdr:g}%: within each fit, about that share of the calls is expected to be wrong. "
        "A responder is a subject with at least one call, and the share of those who are wrongly "
        "named can be higher."
    )
    every = fit.responders(fdr)
    section.summary = (
        f"At an FDR of {fdr:g}, {len(called)} of {len(every)} pairs of subject and subset are "
        f"called, in {len(surest)} of {counted(every['subject'].nunique(), 'subject')}."
    )
    for name, members in arms.items():
        if own := sorted(members[members.isin(surest.index)], key=str):
            lead = "Responders" + (
                f" in \u201c{arm_name(arm, name)}\u201d" if arm is not None else ""
            )
            section.names[lead] = ", ".join(
                str(x) + ("\u2020" if surest[x] < 0.5 else "") for x in own
            )
    # Only a fit of format 3 or before can have such calls, or any that are not above a control.
    if doubtful := int((called["prob"] < 0.5).sum()):
        section.remarks.append(
            f"{doubtful} of the calls have a probability under 0.5: the false discovery rate holds "
            "for all calls together, and the sure ones leave room for these."
            + (" \u2020 marks a subject with no better call." if (surest < 0.5).any() else "")
        )
    return section


def _add_details(
    section: Section, fit: ResponderFit, calls: pd.DataFrame, arms: dict, arm: str | None
) -> None:
    means = calls.groupby("subset", sort=False, observed=True)["prob"].mean()
    means = means.drop(list(fit.set_aside), errors="ignore")
    shown = list(means.index[means.rank(method="first", ascending=False) <= _MOST_SUBSETS])
    if len(shown) < len(means):
        section.remarks.append(
            f"The table and figures by subset show the {len(shown)} of {len(means)} fitted subsets "
            "with the most response."
        )
    nets = fit.net_responses().loc[calls.index[calls["responder"]]].query("observed <= 0")
    if len(nets):
        examples = "; ".join(f"{x.subject} in {x.subset}" for x in nets[:3].itertuples())
        section.remarks.append(
            f"In {len(nets)} of the calls the stimulated share is not above the control's (such as "
            f"{examples}). They rest on the subject's other subsets, or on the others' controls."
        )
    section.tables = [_by_subset(fit, calls, arms, arm, shown), _by_subject(fit, calls, arms, arm)]
    section.pictures = _pictures(fit, arm, shown, len(arms))


def responder_section(fit: ResponderFit, choices: Choices) -> Section:
    """Make the section of a responder model's fit."""
    fdr, arm, truth, detailed = choices.fdr, choices.arm, choices.truth, choices.detailed
    calls, summary = fit.responders(fdr), fit.datasets["latent_summary"]
    calls = calls[summary["tested"].to_numpy()[summary["measured"].to_numpy()]]
    arms = {k: x[x.isin(calls["subject"])] for k, x in members_of(fit.counts, arm).items()}
    arms = {level: members for level, members in arms.items() if len(members)}
    section = _answer(fit, calls, arms, arm, fdr)
    if detailed and "latent" in fit.datasets:
        _add_details(section, fit, calls, arms, arm)
    add_set_aside(section, fit.set_aside)
    if truth is not None:
        labelled = calls.join(evaluation.truth_of(fit.counts, truth), on=["subject", "subset"])
        add_truth(section, labelled, truth, detailed)
    return section


def responder_tables(fit: ResponderFit, choices: Choices) -> dict[str, pd.DataFrame]:
    """Return the tables that the command writes, by the names of their files."""
    tables = {"responders": fit.responders(choices.fdr, fisher=True), "subjects": fit.subjects()}
    if "latent" not in fit.datasets:  # interrupted before the first of those draws
        return tables
    tables |= {"net_responses": fit.net_responses(), "scores": fit.scores()}
    tables["rates"] = rates = fit.response_rates(choices.arm)
    if choices.arm and rates["arm"].nunique() > 1:
        tables["rate_differences"] = fit.rate_differences(choices.arm)
    if fit.info["declaration"]["level"] == "subset":
        tables["network"] = fit.coupling_network()
    return tables
