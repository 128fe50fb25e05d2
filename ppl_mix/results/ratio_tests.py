"""The table of likelihood-ratio tests between nested models."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc


def ratio_tests(
    names: list[str], counts: np.ndarray, values: np.ndarray, rows: int
) -> pd.DataFrame:
    """Test each model against the one before, from their parameters' counts and their maxima."""
    statistic = np.maximum(2.0 * np.diff(values, prepend=np.nan), 0.0)
    df = np.diff(counts, prepend=np.nan)
    columns = {
        "parameters": counts,
        "aic": 2.0 * (counts - values),
        "bic": np.log(rows) * counts - 2.0 * values,
        "log_likelihood": values,
        "deviance": -2.0 * values,
        "chi_squared": statistic,
        "df": df,
        "p_value": chdtrc(np.where(df > 0, df, np.nan), statistic),
    }
    return pd.DataFrame(columns, pd.Index(names, name="model"))
