"""The one table of options: the keys of a declaration, the command's flags, and who follows each.

Nothing heavy is imported here, so that the command's help comes at once.
"""

from dataclasses import dataclass, field
from typing import Any

from ppl_mix.constants import DETAILED_GROUPS, FDR, LAYOUTS, ROLES, RULES, TRIAL_ROLES

# What can be asked of the program, by the command that does it.
TASKS = {
    "check": "check",
    "fit": "fit",
    "fit under --frozen": "fit",
    "compare": "compare",
    "report of a fit": "report",
    "report of counts": "report",
}
CHECK, FIT, FROZEN, COMPARE, OF_FIT, OF_COUNTS = TASKS
_READERS = CHECK, FIT, FROZEN, COMPARE, OF_COUNTS
_MODELLERS = CHECK, FIT, COMPARE
_RUNNERS = FIT, COMPARE
_REPORTERS = FIT, FROZEN, OF_FIT, OF_COUNTS
_NUMBER, _NAMES, _LABEL = (float, int), (str, list), (str, int, float, bool)


@dataclass(frozen=True)
class Option:
    """A key of a declaration, a flag, or both."""

    name: str
    kinds: type | tuple[type, ...] = ()  # of its value in a declaration. Without any it is no key
    help: str = ""  # without which it has no flag
    metavar: str | None = None
    choices: tuple[str, ...] | None = None
    tasks: tuple[str, ...] = ()  # that follow it, if not those of its group
    parsing: dict[str, Any] = field(default_factory=dict)  # argparse's, if its kinds do not say

    @property
    def types(self) -> tuple[type, ...]:
        """Its kinds, as a tuple."""
        return self.kinds if isinstance(self.kinds, tuple) else (self.kinds,)


@dataclass(frozen=True)
class Group:
    """Options that go together, under their heading in the help."""

    title: str
    tasks: tuple[str, ...]
    options: list[Option]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


_LISTED, _REPEATED = {"type": _names, "action": "extend"}, {"action": "append"}
_FILE = [
    Option("encoding", str, "if not UTF-8, UTF-16 or Windows-1252", tasks=tuple(TASKS)),
    Option(
        "sheet",
        _NAMES,
        "the sheet of a workbook, or an R file's data frame; may be repeated",
        "NAME",
        parsing=_REPEATED,
    ),
    Option("decimal", str, "the decimal mark: a point or a comma", "MARK"),
    Option(
        "samples",
        _NAMES,
        "a table of samples or subjects, such as a list of the arms, which is joined on the "
        "columns that it shares with the data; may be repeated",
        "FILE",
        tasks=tuple(TASKS),
        parsing=_REPEATED,
    ),
    Option(
        "sample_pattern",
        str,
        'how the sample files are named, such as "{subject} {visit}_{antigen}.fcs"',
        "PATTERN",
    ),
]
_LAYOUT = [
    Option("layout", str, "of the counts", choices=LAYOUTS),
    Option("columns", dict),
    Option("control", _NAMES, "the negative control; may be repeated", "NAME", parsing=_REPEATED),
    Option(
        "column_pattern",
        str,
        'how the columns of a wide table are named, such as "{parent}.{subset}...Count"',
        "PATTERN",
    ),
    Option("upper_limit", int, "the most spots that a reader counts", "N"),
]
_COLUMNS = [
    Option(role, help=meaning, metavar="COL", parsing=_LISTED if role == "batch" else {})
    for role, meaning in (ROLES | TRIAL_ROLES).items()
]
_RESPONDER = [
    Option("level", str, "a call for each subset or subject", choices=("subset", "subject")),
    Option("random", str, "subjects' effects", choices=("correlated", "independent", "shared")),
    Option(
        "coupling", str, "between subsets' responses", choices=("full", "sparse", "shared", "none")
    ),
    Option(
        "effect",
        str,
        "a response adds cells, or shifts the log odds",
        choices=("additive", "logit"),
    ),
    Option("overdispersion", bool, "wells differ by more than binomial noise"),
    Option("zero_inflated", bool, "'no subset responds' has a probability of its own"),
    Option("well_effect", bool, "all subsets of a well can be high or low together"),
    Option("baseline", str, "terms of the background (1)", "FORMULA"),
    Option("response", str, "terms of a response (stimulated)", "FORMULA"),
    Option(
        "replicates",
        (bool, *_NAMES),
        "columns that only tell replicate wells apart; alone, all unused columns",
        "COL,COL",
        parsing={"type": _names, "nargs": "?", "const": True},
    ),
    Option("screen", bool, "set aside subsets with almost no cells, or with nearly all"),
]
_TRIAL = [
    Option(
        "known_negative",
        (dict, str),
        "samples that cannot respond, such as visit=day0, or a column of true and false; may be "
        "repeated, for more values or more conditions",
        "COL=VALUE",
        tasks=(*_MODELLERS, FROZEN),
        parsing=_REPEATED,
    ),
    Option(
        "positive_control",
        (bool, *_NAMES),
        "a stimulation to use only for quality, if not SEB, PHA or PMA; may be repeated",
        "NAME",
        tasks=(*_MODELLERS, OF_COUNTS),
        parsing=_REPEATED,
    ),
    Option("exclusions", dict, tasks=tuple(TASKS)),
]
_FORMULA = [
    Option("formula", str, "as in lme4, such as 'y ~ x + (x | group)'"),
    Option(
        "family",
        str,
        "gaussian (default), binomial, beta_binomial, poisson, negative_binomial, gamma",
    ),
    Option("link", str, "for a binomial outcome: logit (default), probit, cloglog"),
    Option("weights", str, "prior weights, or a proportion's trials", "COL"),
    Option("classes", int, "the number of latent classes", "K"),
    Option(
        "by_class",
        _NAMES,
        "terms with a coefficient in each class (all); or repeated, each class's own terms",
        "FORMULA",
        parsing=_REPEATED,
    ),
    Option("membership", str, "covariates of the classes' log odds, such as '~ age'", "FORMULA"),
    Option("variance_by_class", bool, "each class has its own variances"),
    Option("unit", str, "what is in a class (the grouping factor, or else the row)", "COL"),
]
_ANSWERS = [
    Option(
        "means",
        _NAMES,
        "marginal means, and contrasts of the first column within the others",
        "COL,COL",
        parsing=_LISTED,
    ),
    Option("bootstrap", int, "intervals from N replicates", "N"),
    Option("predict", str, "rows to predict, with intervals", "FILE"),
]
_JOB = [
    Option("by", _NAMES, "one fit for each group", "COL,COL", tasks=_READERS, parsing=_LISTED),
    Option("priors", dict, tasks=_MODELLERS),
    Option("method", str, "gibbs (default), mh, nuts, em, sem, mcem, ml, reml", tasks=(FIT,)),
    Option(
        "methods",
        help="by default gibbs, nuts and an EM",
        metavar="M,M",
        tasks=(COMPARE,),
        parsing=_LISTED,
    ),
    Option("seed", int, "the same seed gives the same result on the same kind of processor"),
    Option(
        "frozen",
        str,
        "call the samples under the parameters and thresholds of this earlier --out folder",
        "RESULTS",
        tasks=(FROZEN,),
    ),
    Option("cores", help="cores to use (all)", tasks=(*_RUNNERS, FROZEN), parsing={"type": int}),
    Option("scheduler", help="fit on this Dask cluster", metavar="ADDRESS", tasks=(FIT,)),
    Option(
        "strict",
        help="exit with 3 if a fit does not converge",
        tasks=(*_RUNNERS, FROZEN),
        parsing={"action": "store_const", "const": True},
    ),
]
_RUN = [
    Option("draws", int, "draws a chain; by default until the chains agree"),
    Option("tune", int, "draws of warm-up"),
    Option("chains", int, "number of chains (4)"),
    Option("thin", int),
    Option("max_iterations", int, "of EM, ml or reml"),
    Option("points", int, "of the quadrature of ml; 1 is Laplace's method"),
    Option("starts", int, "of the search for the maximum, with latent classes"),
    Option("keep_latent", bool),
    Option("centred", bool),
    Option("posterior_mode", bool),
    Option("blocked", bool),
    Option("reweight", bool),
    Option("target_accept", _NUMBER),
    Option("tolerance", _NUMBER),
    Option("e_step", str, "of mcem by subset", choices=("collapsed", "conditional")),
    Option("covariance_update", str),
]
_REPORT = [
    Option("fdr", _NUMBER, f"false discovery rate ({FDR})"),
    Option("arm", str, "split the results by this trial arm", "COL", tasks=(*_REPORTERS, CHECK)),
    Option(
        "truth", str, "known 0 or 1: adds ROC and FDR curves", "COL", tasks=(FIT, FROZEN, OF_FIT)
    ),
    Option(
        "detailed",
        help=f"groups that get figures ({DETAILED_GROUPS})",
        metavar="N",
        tasks=(FIT, FROZEN),
        parsing={"type": int},
    ),
]
_PLAN = [
    Option("reference", _LABEL, "the arm that the others are compared with", "ARM"),
    Option("arms", list),
    Option("baseline_visit", _LABEL, "judge each subject's responses against this visit", "VISIT"),
    Option("visits", list),
    Option("strata", _NAMES),
    Option("endpoints", (dict, *_NAMES)),
    Option("antigens", dict),
    Option("rule", str, "what makes a responder (model)", choices=RULES),
    Option("beside", str),
    Option("least_probability", _NUMBER),
    Option("fisher_level", _NUMBER),
    Option("fold", _NUMBER),
    Option("least_net", _NUMBER),
    Option("boost_fold", _NUMBER),
    Option("rate_test", str),
    Option("title", str),
    Option("protocol", str),
    Option("primary", (list, dict)),
    Option("correlates", dict),
]
GROUPS = [
    Group("the files (recognised where that is certain)", _READERS, [*_FILE, *_LAYOUT, *_COLUMNS]),
    Group("a whole trial", _MODELLERS, _TRIAL),
    Group("one antigen (by default chosen to suit the table)", _MODELLERS, _RESPONDER),
    Group("a mixed model, in place of a model of counts", _MODELLERS, _FORMULA),
    Group("the run", _RUNNERS, [*_JOB, *_RUN]),
    Group("a mixed model's further tables", (FIT, OF_FIT), _ANSWERS),
    Group("the report (a plan's other choices are in --model)", _REPORTERS, [*_REPORT, *_PLAN]),
    Group("what a run records", tuple(TASKS), [Option("record", dict)]),
]
OPTIONS = {option.name: option for group in GROUPS for option in group.options}
FOLLOWERS = {x.name: x.tasks or group.tasks for group in GROUPS for x in group.options}
KEYS = {name: option.types for name, option in OPTIONS.items() if option.kinds}


def _keys(options: list[Option]) -> tuple[str, ...]:
    return tuple(option.name for option in options)


# The keys that are arguments of `gather`, of `to_tidy`, of each model, of `fit` and of `analyse`.
FILE_OPTIONS, LAYOUT_OPTIONS = _keys(_FILE), _keys(_LAYOUT)
RESPONDER_OPTIONS, TRIAL_OPTIONS = _keys(_RESPONDER), _keys(_TRIAL)
FORMULA_OPTIONS, ANSWER_OPTIONS = _keys(_FORMULA), _keys(_ANSWERS)
RUN_OPTIONS, PLAN_OPTIONS = _keys(_RUN), _keys(_PLAN)
