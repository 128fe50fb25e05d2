"""A trial model in words and equations, as ``print(model)`` shows it."""

from ppl_mix.distributions.priors import number_text
from ppl_mix.errors import counted, listing
from ppl_mix.trial.parameters import PARAMETERS, RESPONSES
from ppl_mix.trial.spec import TrialSpec


def _equations(spec: TrialSpec) -> list[str]:
    has, held = spec.priors.__contains__, spec.held
    declared = bool(spec.structure.coded.declared.any())
    aberrant = f", or with probability aberrant Normal({held.aberrant_mean}, {held.aberrant_sd}^2)"
    lines = [
        "count[j,l] ~ NegativeBinomial, with mean m and, in a control, variance m + (sigma[l] m)^2",
        "m = total[j,l] (exp(-lowering[a,l]) b[j,l]"
        + (" + d[j,l]" if has("shift") else "")
        + " + z[s,a,l] (least[l] + exp(size[s,a,l]))),"
        "  or total[j,l] b[j,l] in a control",
        "log b[j,l] = u[s,l] + " + ("well_ratio[l] " if has("well_ratio") else "") + "w[j]",
        "u[s,l] ~ Normal(beta[l]"
        + (" + factors[s] loadings[l]" if has("loadings") else "")
        + ", psi[l]^2)",
        "w[j] ~ Logistic with SD well_scale" + (aberrant if held.aberrant else ""),
    ]
    if has("shift"):
        lines.append(
            "d[j,l] = exp(shift[a,l] + shift_spread[a] h[s,a,p]) "
            "(shift_added[a,l] + (1 - shift_added[a,l]) b[j,l] / typical b[l])"
        )
    lines.append("z[s,a,l] = z_block[s,a,p]" + (" z_subset[s,a,l]" if has("eta") else ""))
    leak = f", or Bernoulli({held.leak}) if declared"
    lines.append("z_block[s,a,p] ~ Bernoulli(pi[visit,a,p])" + leak * declared)
    if has("eta"):
        lines.append("logit P(z_subset[s,a,l] = 1) = eta[a,l] + kappa[a] g[s,a,p]")
    strength = " + strength_slope[a] g[s,a,p]" if has("eta") else ""
    lines.append(
        f"size[s,a,l] = Logistic with mean tau[a,l]{strength} and SD spread[a,l], in 15 classes,"
        "  + background_slope[a] (u[s,l] as the controls show it - typical u[l])"
    )
    if has("eta"):
        lines.append("g ~ a standard normal law with a heavy upper tail, in 15 classes")
    if standard := [x for x, on in (("factors", "loadings"), ("h", "shift")) if has(on)]:
        lines.append(f"{', '.join(standard)} ~ Normal(0, 1)")
    return lines + (["sigma[l] = sigma_scale sigma_ratio[l]"] if has("sigma_scale") else [])


def _prior(spec: TrialSpec, name: str) -> str:
    prior = spec.priors[name]
    if PARAMETERS[name].stage != RESPONSES:
        return f"{prior.name} = {number_text(spec.noise.values[name])}, from the prior {prior}"
    pools = [pool for pool in spec.priors if PARAMETERS[pool].pooled_in == name]
    return f"{name} ~ {' + '.join([*pools, str(prior)])}"


def teachers(spec: TrialSpec) -> str:
    """Say which wells taught the noise, and how many."""
    taught, structure = spec.noise.teachers, spec.structure
    rows = structure.coded.fitted
    rows = rows[rows["declared"] & (rows["total"] > 0)]
    negatives = rows["well"][structure.shifted[rows["antigen"], rows["feature"]]].nunique()
    below = (
        f"the {counted(taught.stimulated_counts, 'count')} in "
        f"{counted(taught.stimulated_wells, 'stimulated well')} that are not above their controls"
    )
    if taught.replicate_controls:
        below = f"{counted(taught.replicate_controls, 'replicate control')} and from {below}"
    shifts = f" The shifts were learned from {counted(negatives, 'well')} of known negatives."
    return (
        f"The noise between wells was learned from {below}. The backgrounds were learned from "
        f"{counted(int(structure.wells[structure.coded.slots[-2] :].sum()), 'control well')}."
    ) + (shifts if negatives else "")


def describe(spec: TrialSpec) -> str:
    """State the trial's size, what was kept out of the fit, the equations and the priors."""
    structure, coded = spec.structure, spec.structure.coded
    features, antigens, samples = coded.shape
    names = coded.feature_names
    facts = {
        "columns": ", ".join(f"{role}={name!r}" for role, name in coded.columns.items()),
        "known negatives": (
            f"{coded.declared.any(axis=(0, 1)).sum()} samples" if coded.declared.any() else ""
        ),
        "positive controls, kept out of the fit": ", ".join(coded.positive_controls),
        "unions, judged by their parts": listing(names[features:][: len(coded.unions)]),
    }
    for reason in dict.fromkeys(spec.set_aside.values()):
        aside = [name for name, own in spec.set_aside.items() if own == reason]
        facts[f"set aside, because {reason}"] = listing(aside)
    return "\n".join(
        [
            f"TrialModel: {samples} samples (s), {structure.wells.sum()} wells (j), {antigens} "
            f"antigens (a), {coded.parents} parents (p), {features} subsets in all (l)",
            *(f"  {lead}: {fact}" for lead, fact in facts.items() if fact),
            "Equations",
            *(f"  {line}" for line in _equations(spec)),
            "Held at the estimates of stage one",
            f"  {teachers(spec)}",
            *(f"  {_prior(spec, name)}" for name in spec.priors if name not in spec.sampled),
            "Priors",
            *(f"  {_prior(spec, name)}" for name in spec.sampled),
        ]
    )
