"""The part of the report for a fit with latent classes, and the tables that the command writes."""

from dataclasses import replace
from functools import partial

import pandas as pd

from ppl_mix.errors import InputError
from ppl_mix.mixed.classes import plots
from ppl_mix.mixed.classes.printing import class_sizes
from ppl_mix.mixed.classes.result import LatentClassFit
from ppl_mix.mixed.classes.stored import spec_of
from ppl_mix.mixed.printing import model_words
from ppl_mix.mixed.report import printed_answer
from ppl_mix.mixed.stored import coding_of
from ppl_mix.report.parts import Choices, Section, Table, number, picture


def class_tables(fit: LatentClassFit, choices: Choices) -> dict[str, pd.DataFrame]:
    """Return the tables that the command writes, by the names of their files."""
    if choices.bootstrap:
        raise InputError("A model with classes has no bootstrap intervals. Use the method 'gibbs'.")
    shares = fit.memberships()
    members = shares.add_prefix("prob_").assign(likeliest=shares.idxmax(axis=1))
    members = members.rename_axis(index=shares.index.name or "row", columns=None)
    found = {"classes": class_sizes(fit).reset_index(), "memberships": members.reset_index()}
    if coding_of(fit).blocks:
        found["groups"] = fit.group_effects()
    if choices.means:
        first, *within = choices.means
        found["marginal_means"] = fit.marginal_means(choices.means)
        found["contrasts"] = fit.contrasts(
            first, by=within, reference=choices.plan.get("reference")
        )
    if (rows := choices.new_rows) is not None and len(rows):
        each = fit.predict(rows, by_class=True).add_prefix("estimate_class_")
        found["predictions"] = rows.assign(estimate=fit.predict(rows)).join(each)
    return found


def class_section(fit: LatentClassFit, choices: Choices) -> Section:
    """Make the section of a model with latent classes."""
    sizes, spec = class_sizes(fit), spec_of(fit)
    headline = {f"Class {k}": f"{share:.0%}" for k, share in sizes["share"].items()}
    answer = f"The classes hold {', '.join(headline.values())} of {len(spec.units.labels)} units."
    if spec.count > 1:
        answer += (
            f" The entropy is {fit.entropy:.2f}, where 1 means that every unit's class is sure."
        )
    methods = (
        f"A {model_words(fit)}, {spec.classes.formula}, was fitted with {spec.count} latent "
        f"classes. Their log odds followed ~ {spec.classes.membership.terms.formula}. "
        "Intervals are 95%."
    )
    if "starts" in fit.info:
        methods += (
            f" Of {fit.info['starts']} starts, {fit.info['starts_at_maximum']} reached the maximum."
        )
    section = Section(answer, headline, methods, summary=repr(replace(fit, warnings=[])))
    if not choices.detailed:
        return section
    section.data = choices.tables()
    cells = {"Class": sizes.index.astype(str), "Share": sizes["share"].map(number).to_numpy()}
    cells["Units that are likeliest in it"] = sizes["units"].astype(str).to_numpy()
    cells["Their mean probability"] = sizes["mean_probability"].map(number).to_numpy()
    section.tables = [Table("Classes", pd.DataFrame(cells))]
    for name in ("marginal_means", "contrasts"):
        if name in section.data:
            section.tables.append(printed_answer(name, section.data[name], choices))
    if plots.usual_axis(spec):
        caption = "Each class's mean with its 95% band. A unit has its likeliest class's colour."
        section.pictures = [picture("The classes", caption, partial(plots.classes, fit))]
    return section
