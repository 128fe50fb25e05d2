"""Choose between a model of one antigen and a model of the whole trial, for a declared analysis."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ppl_mix.constants import TRIAL_ROLES
from ppl_mix.data.counts import COLUMNS, telling_columns
from ppl_mix.data.roles import names_a_group, trial_columns
from ppl_mix.data.spots import unit_of
from ppl_mix.jobs.keys import only, trial_names
from ppl_mix.options import PLAN_OPTIONS, RESPONDER_OPTIONS, TRIAL_OPTIONS

TRIAL_METHODS, _RESPONDER_PRIORS = ("gibbs", "nuts"), {"Sigma", "gamma"}


def trial_roles(declared: Mapping[str, Any]) -> dict[str, str]:
    """Return the declared names of all the columns that a model of the whole trial is told of."""
    return only(declared.get("columns", {}), [*TRIAL_ROLES, "antigen"])


def _needs_one_antigen(declared: Mapping[str, Any]) -> bool:
    """Tell whether the method or a prior is one that only the model of one antigen has."""
    priors = declared.get("priors", {}).keys() & _RESPONDER_PRIORS
    return bool(priors) or declared.get("method", "gibbs") not in TRIAL_METHODS


def is_whole_trial(table: pd.DataFrame, declared: Mapping[str, Any]) -> bool:
    """Take the model of a whole trial, unless the declaration needs the other."""
    if declared.keys() & {*TRIAL_OPTIONS, *PLAN_OPTIONS} or trial_names(declared):
        return True
    if declared.keys() & set(RESPONDER_OPTIONS):
        return False
    if not _needs_one_antigen(declared):
        return True
    if unit_of(table)[0] != "%":
        return True
    places = [x for x in table if names_a_group(x) or x in trial_roles(declared).values()]
    return bool(telling_columns(table[[*COLUMNS[:3], *places]], COLUMNS[:3]))


def keys_of(table: pd.DataFrame, declared: Mapping[str, Any]) -> list[Any]:
    """Name the columns that identify a call."""
    roles = {role: x for role, x in trial_roles(declared).items() if role != "batch"}
    places = trial_columns(table, roles) if is_whole_trial(table, declared) else {}
    return ["subject", *(name for role, name in places.items() if role != "well"), "subset"]


def count_model(table: pd.DataFrame, declared: Mapping[str, Any], priors: Mapping[str, Any]) -> Any:
    """Make the model that suits a table of counts and the declared options."""
    options = only(declared, [*RESPONDER_OPTIONS, *TRIAL_OPTIONS])
    if is_whole_trial(table, declared):
        from ppl_mix.trial.model import TrialModel

        return TrialModel(table, **options, columns=trial_roles(declared), priors=priors)
    from ppl_mix.responder.model import ResponderModel

    return ResponderModel(table, **options, priors=priors)
