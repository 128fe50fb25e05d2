"""The verdict of all the checks together."""

import textwrap
from collections import Counter

import pandas as pd

from ppl_mix.errors import counted, listing
from ppl_mix.results.checking.findings import Checked, Finding

LEVEL, _MOST_SAID = 0.05, 6


class Diagnosis:
    """The result of :meth:`Fit.diagnose`. Printing it says what is wrong, and what to try.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each ``check``, and each predictor, grouping or plate ``where`` it was made. The
        ``observed`` statistic stands beside the range from ``lower`` to ``upper`` that holds 95%
        of the replicates'. The ``p_value`` is adjusted for all the checks. A row is ``flagged`` if
        that is under 0.05 and the misfit is large enough to matter. Those rows come first, with
        the likeliest cause at the top.
    residuals : pandas.Series
        Each row's quantile residual, which is uniform between 0 and 1 if the model is right.

    Examples
    --------
    >>> import ppl_mix
    >>> model = ppl_mix.FiniteMixture([0.9, 1.0, 1.2, 4.8, 5.0, 5.1], components=2)
    >>> diagnosis = ppl_mix.fit(model, "em", seed=1).diagnose(seed=1)
    >>> list(diagnosis.table)
    ['check', 'where', 'observed', 'lower', 'upper', 'p_value', 'flagged']
    """

    table: pd.DataFrame
    residuals: pd.Series

    def __init__(self, checked: Checked, converged: bool) -> None:
        self._checked, self._converged, self.residuals = checked, converged, checked.residuals
        kinds = Counter(each.check for each in checked.findings)

        def adjusted(each: Finding) -> float:
            """Bonferroni's rule, with an equal share for each kind of check."""
            return min(each.p_value * len(kinds) * kinds[each.check], 1.0)

        def is_flagged(each: Finding) -> bool:
            return each.matters and adjusted(each) < LEVEL

        flagged = sorted(filter(is_flagged, checked.findings), key=_urgency)
        self._findings = [*flagged, *(x for x in checked.findings if not is_flagged(x))]
        rows = [
            (x.check, x.where, x.observed, x.lower, x.upper, adjusted(x), is_flagged(x))
            for x in self._findings
        ]
        columns = ["check", "where", "observed", "lower", "upper", "p_value", "flagged"]
        self.table = pd.DataFrame(rows, columns=columns).astype({"flagged": bool})

    def _sentences(self) -> list[str]:
        """Tell the first finding of each check in full, and name the other places."""
        said, flagged = [], self._findings[: self.table["flagged"].sum()]
        for check in list(dict.fromkeys(each.check for each in flagged))[:_MOST_SAID]:
            first, *others = (each for each in flagged if each.check == check)
            more = f" This check also fails for {listing([x.where for x in others], 4)}."
            said.append(str(first) + (more if others else ""))
        return said

    def _verdict(self) -> str:
        checks, flagged = counted(len(self.table), "check"), self.table["flagged"].sum()
        if not len(self.table):
            return "The data are too few for any check of the fit."
        if not flagged:
            return f"No misfit was found in {checks}."
        advice = " One fault often fails several, so mend the first and check again."
        return f"The model fails {flagged} of {checks}." + (advice if flagged > 1 else "")

    def __repr__(self) -> str:
        state = (
            [] if self._converged else ["The fit has NOT CONVERGED, which can spoil the checks."]
        )
        items = [textwrap.fill(f"- {x}", 100, subsequent_indent="  ") for x in self._sentences()]
        return "\n".join([*state, self._verdict(), *items])


def _urgency(finding: Finding) -> tuple[int, float]:
    return finding.order, -abs(finding.distance)
