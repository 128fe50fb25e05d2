"""The parts of a report that all models of cell counts share."""

from functools import partial

import pandas as pd

from ppl_mix.assay import evaluation
from ppl_mix.assay.plots import fdr as fdr_plot
from ppl_mix.assay.plots import roc
from ppl_mix.report.parts import Section, Table, picture


def add_set_aside(section: Section, set_aside: dict[object, str]) -> None:
    """List the subsets that were left out of the fit, if there are any."""
    if set_aside:
        cells = pd.DataFrame(list(set_aside.items()), columns=["Subset", "Reason"])
        title = f"{len(cells)} subsets set aside, in which nobody is called"
        section.tables.append(Table(title, cells, 2, folded=True))


def add_truth(section: Section, labelled: pd.DataFrame, truth: str, figures: bool) -> None:
    """Judge the calls by their column ``truth``, which the user's table calls `truth`."""
    if unknown := labelled["truth"].isna().sum():
        section.remarks.append(f"{unknown} pairs have no \u201c{truth}\u201d, and are not judged.")
    labelled = labelled.dropna(subset="truth")
    by_subject = labelled.groupby("subject", observed=True)[["prob", "truth"]].mean()
    whole = by_subject["truth"].isin([0, 1]).all()
    ranked = by_subject if whole else labelled
    if ranked["truth"].nunique() < 2:
        section.remarks.append(f"There is no ROC curve: \u201c{truth}\u201d lacks a 0 or a 1 here.")
        return
    section.headline["AUC"] = f"{evaluation.roc(ranked['prob'], ranked['truth']).auc:.3f}"
    called = labelled[labelled["responder"]]
    section.answer += (
        f" Against \u201c{truth}\u201d, {(called['truth'] == 0).sum()} of {len(called)} calls are "
        f"false, and the AUC is {section.headline['AUC']}."
    )
    unit = "Subjects ranked by their mean" if whole else "Pairs of subject and subset, by their"
    proviso = (
        " Only calls in subjects marked 0 count as false, so the rate may be higher."
        if whole
        else ""
    )
    if figures:
        section.pictures += [
            picture(
                "ROC curve",
                f"{unit} probability of response, against \u201c{truth}\u201d.",
                partial(roc, ranked["prob"], ranked["truth"]),
            ),
            picture(
                "False discovery rate",
                f"On or under the dotted line, the stated rate holds.{proviso}",
                partial(fdr_plot, labelled, labelled["truth"]),
            ),
        ]
