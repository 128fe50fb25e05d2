"""A trial model in equations."""

from ppl_mix.errors import listing
from ppl_mix.trial.kernels.chain import ABERRANT_CENTRE, ABERRANT_SCALE
from ppl_mix.trial.spec import LEAK, TrialSpec


def _equations(spec: TrialSpec) -> list[str]:
    has, declared = spec.priors.__contains__, bool(spec.structure.coded.declared.any())
    blocks = has("rho") or declared
    lines = [
        "count[j,l] ~ NegativeBinomial, with mean m and variance m + (sigma[l] m)^2",
        "m = total[j,l] (b[j,l]"
        + " + d[j,l]" * has("shift")
        + " + z[s,a,l] (least[l] + exp(size[s,a,l]))),"
        "  or total[j,l] b[j,l] in a control",
        "log b[j,l] = u[s,l] + " + "well_ratio[l] " * has("well_ratio") + "w[j]",
        "u[s,l] ~ Normal(beta[l]" + " + factors[s] loadings[l]" * has("loadings") + ", psi[l]^2)",
        "w[j] ~ Normal(0, well_scale^2), or with probability aberrant "
        f"Logistic({ABERRANT_CENTRE}, {ABERRANT_SCALE})",
    ]
    if has("shift"):
        lines.append(
            "d[j,l] = exp(shift[a,l] + shift_spread[a] h[s,a,p]) "
            "(shift_added[a,l] + (1 - shift_added[a,l]) b[j,l] / typical b[l])"
        )
    lines += [
        "z[s,a,l] = z_sample[s]" + " z_block[s,a,p]" * blocks + " z_subset[s,a,l]" * has("eta"),
        "z_sample[s] ~ Bernoulli(pi[visit])",
    ]
    if blocks:
        chance = "rho[a,p]" if has("rho") else "1"
        lines.append(
            f"z_block[s,a,p] ~ Bernoulli({chance})"
            + f", or Bernoulli({LEAK}) if declared" * int(declared)
        )
    if has("eta"):
        lines.append("logit P(z_subset[s,a,l] = 1) = eta[a,l] + kappa[a] g[s,a,p]")
    strength = " + strength_slope[a] g[s,a,p]" * has("eta")
    lines.append(
        f"size[s,a,l] ~ Normal(tau[a,l]{strength} + background_slope[a] (u[s,l] - typical u[l]), "
        "spread[a,l]^2)"
    )
    if standard := [
        x for x, on in (("factors", "loadings"), ("g", "eta"), ("h", "shift")) if has(on)
    ]:
        lines.append(f"{', '.join(standard)} ~ Normal(0, 1)")
    return lines + ["sigma[l] = sigma_scale sigma_ratio[l]"] * has("sigma_scale")


def describe(spec: TrialSpec) -> str:
    """State the trial's size, what was kept out of the fit, the equations and the priors."""
    structure, coded = spec.structure, spec.structure.coded
    features, antigens, samples = coded.shape
    facts = {
        "columns": ", ".join(f"{role}={name!r}" for role, name in coded.columns.items()),
        "known negatives": f"{coded.declared.any(axis=(0, 1)).sum()} samples"
        * int(coded.declared.any()),
        "positive controls, kept out of the fit": ", ".join(coded.positive_controls),
    }
    for reason in dict.fromkeys(spec.set_aside.values()):
        names = [name for name, own in spec.set_aside.items() if own == reason]
        facts[f"set aside, because {reason}"] = listing(names)
    return "\n".join(
        [
            f"TrialModel: {samples} samples (s), {structure.wells.sum()} wells (j), {antigens} "
            f"antigens (a), {coded.parent[-1] + 1} parents (p), {features} subsets in all (l)",
            *(f"  {lead}: {fact}" for lead, fact in facts.items() if fact),
            "Equations",
            *(f"  {line}" for line in _equations(spec)),
            "Priors",
            *(f"  {prior.name} ~ {prior}" for prior in spec.priors.values()),
        ]
    )
