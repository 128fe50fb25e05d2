"""The names and defaults that the command line shares with the library.

Nothing heavy is imported here, so that the command's help comes at once.
"""

VERSION = "0.2.0"
FDR, DETAILED_GROUPS = 0.05, 20
Z_95 = 1.959963984540054  # the half-width of a normal 95% interval, in standard errors
DECLARATION = "declaration.toml"  # in a folder of results
LAYOUTS = ("tidy", "paired", "flowjo", "mimosa", "elispot")
ROLES = {
    "subject": "the subject",
    "subset": "the cell subset",
    "stimulated": "0 for a control well and 1 for a stimulated one",
    "antigen": "the stimulation's name, one of which is the control",
    "count": "the cells in the subset",
    "percent": "the subset's percentage of the parent cells, in place of a count",
    "total": "all parent cells",
    "negative": "the parent cells outside the subset",
    "control_count": "the control's cells in the subset",
    "control_percent": "the control's percentage of its parent cells",
    "control_total": "all the control's parent cells",
    "control_negative": "the control's parent cells outside the subset",
}
# These columns are not renamed on reading. A model of the whole trial is told of them.
TRIAL_ROLES = {
    "visit": "the visit or time point",
    "parent": "the parent population, such as CD4",
    "well": "what tells replicate wells apart",
    "batch": "what pairs each well with its own controls, such as the plate; or several: COL,COL",
}
RULES = ("model", "fisher", "fold")
# What the table of predictions adds to the new rows.
PREDICTED = "estimate", "lower", "upper", "outcome_lower", "outcome_upper"


def flag(name: str) -> str:
    """An option's name on the command line."""
    return "--" + name.replace("_", "-")
