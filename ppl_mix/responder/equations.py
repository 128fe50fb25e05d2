"""A responder model in equations."""

from ppl_mix.errors import listing
from ppl_mix.noise.constants import ABERRANT_MEAN, ABERRANT_SD
from ppl_mix.responder.spec import ResponderSpec


def _likelihood(spec: ResponderSpec) -> list[str]:
    options = spec.options
    z = "z[i]" if options.by_subject else "z[i,l]"
    nu = "nu[i]" if spec.shared else "nu[i,l]"
    lines = ["count[i,j,l] ~ Binomial(total[i,j,l], p[i,j,l])"]
    p = "p"
    if options.overdispersion:
        p = "q"
        lines.append("p[i,j,l] ~ Beta(a, a (1 - q[i,j,l]) / q[i,j,l]),  a = 1 / sigma[l]^2")
    if not options.additive:
        return [*lines, f"logit {p}[i,j,l] = X beta[l] + {z} T tau[l] + {nu}"]
    wells = [
        "w[i,j] ~ Logistic with SD well_scale, or in a share `aberrant` of the wells "
        f"Normal({ABERRANT_MEAN}, {ABERRANT_SD}^2)",
        "  those two are learned first, from counts that cannot hold a response",
    ]
    return [
        *lines,
        f"1 - {p}[i,j,l] = (1 - background[i,j,l]) (1 - stimulated[i,j] {z} d[i,l])",
        f"logit background[i,j,l] = X beta[l] + {nu}"
        + (" + w[i,j]" if options.well_effect else ""),
        "logit d[i,l] ~ Normal(T tau[l], spread[l]^2)",
        *wells * options.well_effect,
    ]


def _indicators(spec: ResponderSpec) -> list[str]:
    options = spec.options
    if options.by_subject:
        return ["z[i] ~ Bernoulli(pi)"]
    gamma = "gamma[k,l]" if options.pairwise else "gamma"
    pairs = "" if options.coupling == "none" else f" + sum_k<l {gamma} z[i,k] z[i,l]"
    lines = [f"Ising prior: P(z[i]) is proportional to exp(sum_l eta[l] z[i,l]{pairs})"]
    if options.zero_inflated:
        lines.append("  except that no subset responds with probability 1 - pi")
    if not spec.normalised:
        lines.append("  too many subsets for its normaliser: eta and gamma are held as data")
    return lines


def describe(spec: ResponderSpec) -> str:
    """The options, equations and priors."""
    coded, options = spec.coded, spec.options
    names = ["level", "random", "coupling", "effect", "overdispersion", "zero_inflated"]
    settings = ", ".join(f"{name}={getattr(options, name)!r}" for name in names)
    diagonal = ", Sigma diagonal" if options.random == "independent" else ""
    equations = [*_likelihood(spec), f"nu[i] ~ Normal(0, Sigma){diagonal}", *_indicators(spec)]
    terms = ", ".join(coded.response_terms)
    if options.additive and len(coded.response_terms) > 1:
        terms += " (the others centred)"
    priors = {name: str(prior) for name, prior in spec.priors.items()}
    if not options.additive:
        priors["tau"] += ", positive for 'stimulated'"
    priors["Sigma"] = str(spec.covariance)
    return "\n".join(
        [
            f"ResponderModel: {len(coded.subjects)} subjects (i), "
            f"{len(coded.subsets)} subsets (l), {len(coded.count)} wells (j)",
            f"  {settings}",
            f"  chosen for this table: {', '.join(options.chosen) or 'nothing'}",
            *(
                f"  set aside, because {reason}: "
                + listing(name for name, own in coded.set_aside.items() if own == reason)
                for reason in dict.fromkeys(coded.set_aside.values())
            ),
            "Equations",
            *(f"  {line}" for line in equations),
            f"  X: {', '.join(coded.baseline_terms)};  T: {terms}",
            "Priors",
            *(f"  {name} ~ {text}" for name, text in priors.items()),
        ]
    )
