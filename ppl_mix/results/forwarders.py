"""The methods that `Fit` itself offers on behalf of its subclasses.

Programs may write ``Fit.subjects`` without a fit at hand, as in ``fits.stack(Fit.subjects)``. Each
method here calls the method of the same name in the fit's own class, or says that there is none.
"""

from collections.abc import Callable
from typing import Any

import pandas as pd

from ppl_mix.constants import FDR
from ppl_mix.errors import InputError


class Forwarders:
    """A base class of `Fit` that holds nothing but the forwarding methods."""

    def _own(self, name: str, lacking: str) -> Callable[..., Any]:
        if getattr(type(self), name) is getattr(Forwarders, name):
            raise InputError(f"This fit's model has no {lacking}.")
        return getattr(self, name)

    def responders(self, fdr: float = FDR, *, fisher: bool = False) -> pd.DataFrame:
        """Call :meth:`ResponderFit.responders`, or its like in another family."""
        return self._own("responders", "responders")(fdr, fisher=fisher)

    def subjects(self) -> pd.DataFrame:
        """Call :meth:`ResponderFit.subjects`, or its like in another family."""
        return self._own("subjects", "responders")()

    def net_responses(self) -> pd.DataFrame:
        """Call :meth:`ResponderFit.net_responses`, or its like in another family."""
        return self._own("net_responses", "responders")()

    def response_rates(self, arm: str | None = None) -> pd.DataFrame:
        """Call :meth:`ResponderFit.response_rates`, or its like in another family."""
        return self._own("response_rates", "responders")(arm)

    def rate_differences(self, arm: str) -> pd.DataFrame:
        """Call :meth:`ResponderFit.rate_differences`, or its like in another family."""
        return self._own("rate_differences", "responders")(arm)

    def scores(self) -> pd.DataFrame:
        """Call :meth:`ResponderFit.scores`, or its like in another family."""
        return self._own("scores", "responders")()

    def coupling_network(self) -> pd.DataFrame:
        """Call :meth:`ResponderFit.coupling_network`, or its like in another family."""
        return self._own("coupling_network", "couplings between responders' subsets")()

    def subject_log_likelihood(self, *, seed: int | None = 0) -> Any:
        """Call :meth:`ResponderFit.subject_log_likelihood`, or its like in another family."""
        return self._own("subject_log_likelihood", "log-likelihood by subject")(seed=seed)

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Call :meth:`ResponderFit.posterior_predictive`, or its like in another family."""
        return self._own("posterior_predictive", "simulator of its own")(seed=seed)

    def group_effects(self) -> pd.DataFrame:
        """Call :meth:`MixedFit.group_effects`, or its like in another family."""
        return self._own("group_effects", "random effects")()

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        scale: str = "response",
        group_effects: Any = True,
    ) -> pd.Series:
        """Call :meth:`MixedFit.predict`, or its like in another family."""
        own = self._own("predict", "formula to predict from, as a MixedModel has")
        return own(data, scale=scale, group_effects=group_effects)

    def memberships(self) -> pd.DataFrame:
        """Call :meth:`MixtureFit.memberships`, or its like in another family."""
        return self._own("memberships", "components")()
