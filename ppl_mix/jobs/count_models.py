"""Choose between a model of one antigen and a model of the whole trial, for a declared analysis."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ppl_mix.constants import RESPONDER_OPTIONS, TRIAL_OPTIONS, TRIAL_ROLES
from ppl_mix.data.counts import COLUMNS, telling_columns
from ppl_mix.data.roles import names_a_group, trial_columns
from ppl_mix.responder.model import ResponderModel
from ppl_mix.trial.model import TrialModel


def trial_names(declared: Mapping[str, Any]) -> dict[str, str]:
    """Return the declared names of the columns that only a model of the whole trial uses."""
    return {k: name for k, name in declared.get("columns", {}).items() if k in TRIAL_ROLES}


def _columns(declared: Mapping[str, Any]) -> dict[str, str]:
    return {k: x for k, x in declared.get("columns", {}).items() if k in (*TRIAL_ROLES, "antigen")}


def is_whole_trial(table: pd.DataFrame, declared: Mapping[str, Any]) -> bool:
    """Tell whether the declaration asks for the whole trial, or the table can only be one."""
    if declared.keys() & set(TRIAL_OPTIONS) or trial_names(declared):
        return True
    if declared.keys() & set(RESPONDER_OPTIONS):
        return False
    places = [x for x in table if names_a_group(x) or x in _columns(declared).values()]
    return bool(telling_columns(table[[*COLUMNS[:3], *places]], COLUMNS[:3]))


def keys_of(table: pd.DataFrame, declared: Mapping[str, Any]) -> list[Any]:
    """Name the columns that identify a call."""
    places = trial_columns(table, _columns(declared)) if is_whole_trial(table, declared) else {}
    return ["subject", *(name for role, name in places.items() if role != "well"), "subset"]


def count_model(
    table: pd.DataFrame, declared: Mapping[str, Any], priors: Mapping[str, Any]
) -> ResponderModel | TrialModel:
    """Make the model that suits a table of counts and the declared options."""
    options = {
        key: declared[key] for key in (*RESPONDER_OPTIONS, *TRIAL_OPTIONS) if key in declared
    }
    if is_whole_trial(table, declared):
        return TrialModel(table, **options, columns=_columns(declared), priors=priors)
    return ResponderModel(table, **options, priors=priors)
