"""The paragraph of methods: what the plan asked for, in the words of a study report."""

from typing import Any

from ppl_mix.assay.rule import Rule
from ppl_mix.assay.scores import degrees
from ppl_mix.data.labels import label_text
from ppl_mix.study.expressions import ANY, SCORES
from ppl_mix.study.ranks import MOST_PAIRS_OF_ARMS
from ppl_mix.study.result import Analysis
from ppl_mix.study.tables import RULE_NAMES


def _unit(study: Analysis) -> str:
    return "% of the parent cells" if study.coded.unit == "%" else f" {study.coded.unit}"


def _own_counts(study: Analysis) -> str:
    assert study.fit is not None
    if not (least := Rule.saved_in(study.fit.datasets["latent_summary"].attrs).least_evidence):
        return ""
    return (
        " Each endpoint was judged by its own stimulated counts and the sample's controls alone, "
        f"whose likelihood ratio had to be at least {least:g}. Its prior rate was estimated from "
        "those ratios for each visit, antigen and parent, and was the same in all arms."
    )


def _rule(study: Analysis, rule: str) -> str:
    plan = study.plan
    if rule == "fisher":
        return (
            "Fisher's rule called a response if the one-sided exact test against the pooled "
            "controls "
            f"had a p-value of at most {plan.fisher_level:g}, after Holm's adjustment over the "
            "antigens of the sample, parent and endpoint."
        )
    if rule == "fold":
        return (
            f"The fold rule called a response that was at least {plan.fold:g} times its control, "
            f"with a net of at least {plan.least_net:g}{_unit(study)}."
        )
    return (
        "The model called a response if the stimulated share was above the sample's own control, "
        f"the probability was at least {plan.least_probability:g}, and the q-value, pooled within "
        f"the endpoint, was at most {plan.fdr:g}.{_own_counts(study)}"
    )


def _definitions(study: Analysis) -> list[str]:
    words = {
        ANY: "a response in any subset",
        **{x: f"the {x} score of Lin et al. (2015)" for x in SCORES},
    }
    subsets = study.coded.labels("feature", ["subset"])["subset"][: study.coded.fitted_features]
    if degrees(list(subsets.unique())) is None:
        words["functionality"] = "the share of the subsets that responded"
    found = [
        f"The endpoint \u201c{name}\u201d was {words.get(text, text)}."
        for name, text in study.plan.expressions.items()
        if name != text or text in words
    ]
    for name, group in study.plan.groups.items():
        size = "the number of them that were called" if group.is_breadth else "the sum of theirs"
        if not group.is_breadth and set(study.plan.expressions.values()) & set(SCORES):
            size += ", or for a score their mean"
        found.append(
            f"\u201c{name}\u201d was a response to at least {group.at_least} of "
            f"{', '.join(map(label_text, group.members))}, and its magnitude was {size}."
        )
    if study.plan.groups and study.plan.rule == "model":
        found.append(
            "The model called a group by its own probability, so that call can differ from what "
            "the calls of its members suggest."
        )
    return found


def _limit(limit: Any, unit: str) -> str:
    if isinstance(limit, dict):
        return " or ".join(f"{x:g}{unit} ({parent})" for parent, x in limit.items())
    return f"{limit:g}{unit}"


def _exclusion(rule: str, own: dict[str, Any], unit: str) -> str:
    done = "excluded" if own["action"] == "exclude" else "flagged"
    if rule == "few_cells":
        return f"A well was {done} in a parent with fewer than {_limit(own['below'], ' cells')}."
    if rule == "high_background":
        high = f"above {_limit(own['above'], unit)} in {own.get('subset', 'some subset')}"
        return f"A sample was {done} in a parent if its control was {high}."
    if rule == "failed_positive_control":
        least = _limit(own["below"], unit) if "below" in own else "four standard errors"
        return f"A sample was {done} if its positive control's nets added up to under {least}."
    return f"Counts were {done} as marked in the column \u201c{own['name']}\u201d."


def methods(study: Analysis) -> str:
    """Describe the exclusions, the endpoints, the calls and the tests."""
    plan, design = study.plan, study.design
    unit = _unit(study).removesuffix(" of the parent cells")
    found = [_exclusion(rule, own, unit) for rule, own in study.exclusions.items()]
    found.append(f"A net response was {study.net_words}, with replicate wells pooled.")
    if batch := study.coded.batch:
        found.append(
            f"Each well was compared with the controls of the same {' and '.join(map(str, batch))}."
        )
    found += _definitions(study)
    found.append(f"Responders were those called by {RULE_NAMES[str(plan.rule)]}.")
    found += [_rule(study, str(rule)) for rule in (plan.rule, plan.beside)]
    if "boosted" in study.rows:
        found.append(
            f"A response was boosted if its true size was more than {plan.boost_fold:g} times that "
            f"of the same subject at {label_text(design.baseline)}, at a false discovery rate of "
            f"{plan.fdr:g}. Its probability came from the two samples' posterior draws, "
            "weighted by an empirical-Bayes prior for the change within a subject."
        )
    found.append("Response rates have Wilson's 95% intervals.")
    if len(design.levels("arm")) > 1:
        found.append(
            f"Arms were compared by {plan.rate_test.capitalize()}'s two-sided exact test for "
            "rates, and by "
            "Wilcoxon's rank-sum test with mid-ranks for magnitudes, and each interval holds the "
            "differences that its test does not reject. The rank test was exact unless "
            f"the product of the two arms' sizes exceeded {MOST_PAIRS_OF_ARMS:,}."
        )
    if len(design.levels("visit")) > 1:
        found.append(
            "Visits were compared by the exact McNemar test for rates, and by Wilcoxon's exact "
            "signed-rank test with Pratt's treatment of zeros for magnitudes."
        )
    if len(study.primary):
        found.append("The primary comparisons had Holm's adjustment, within each family.")
    if design.strata:
        found.append(
            f"All tables were made within the strata of {', '.join(map(str, design.strata))}."
        )
    return " ".join(found)
