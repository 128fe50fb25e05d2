"""The fit of a mixed model with latent classes."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ppl_mix.errors import InputError
from ppl_mix.mixed import means
from ppl_mix.mixed.classes import prediction, printing, stored
from ppl_mix.mixed.classes.spec import ClassSpec
from ppl_mix.results.effects import effects_table
from ppl_mix.results.fit import Fit


class LatentClassFit(Fit):
    """The fit of a :class:`MixedModel` with ``classes``, which adds their tables to :class:`Fit`.

    The estimates are the shared coefficients ``beta``, each class's own ``tau``, the log odds of
    membership ``alpha`` against class 0, the classes' average shares ``weights``, ``Sigma``, and
    the family's ``sigma`` or ``theta``. Classes with the same terms are numbered from the lowest
    mean linear predictor up, and others as `by_class` lists them. The BIC counts the units.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import ppl_mix
    >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
    >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
    >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
    >>> fit = ppl_mix.fit(model, "ml", seed=1)
    >>> fit.estimates["tau"].sel(class_term="time").to_numpy().round().astype(int)
    array([0, 2])
    """

    family_name = "mixed.classes"

    def __repr__(self) -> str:
        return printing.describe(self)

    @cached_property
    def _spec(self) -> ClassSpec:
        return stored.spec_of(self)

    @property
    def entropy(self) -> float:
        """How sure the memberships are, from 0 for a guess to 1 for certainty."""
        return stored.entropy(self.memberships())

    def memberships(self, data: pd.DataFrame | None = None) -> pd.DataFrame:
        """Give the probability that each unit is in each class.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            The rows of new units. Without the outcome's column, the probabilities are those that
            the covariates of membership alone give. By default the units are those of the fit.

        Returns
        -------
        pandas.DataFrame
            One row for each unit, and one column for each class.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
        >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
        >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
        >>> fit = ppl_mix.fit(model, "ml", seed=1)
        >>> fit.memberships()[1].round(2).tolist()[6:10]
        [1.0, 1.0, 0.0, 0.0]
        """
        return prediction.memberships(self, self._spec, data)

    def predict(
        self,
        data: pd.DataFrame | None = None,
        *,
        scale: str = "response",
        group_effects: bool = True,
        by_class: bool = False,
    ) -> Any:
        """Predict the outcome, at the estimates of the parameters.

        Parameters
        ----------
        data : pandas.DataFrame, optional
            The formula's columns. A row with a missing predictor gets NaN. By default the rows are
            those of the fit.
        scale : {"response", "link"}
            The mean of the outcome, such as a probability, or the linear predictor.
        group_effects : bool
            Whether a unit that the fit has seen gets its own effects and memberships. Any other has
            effects of zero, and the memberships that its covariates give.
        by_class : bool
            Whether to give each class's prediction, and not their average.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            With the index of `data`, and if `by_class` a column for each class.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
        >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
        >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
        >>> fit = ppl_mix.fit(model, "ml", seed=1)
        >>> fit.predict(pd.DataFrame({"time": [3]}), by_class=True).round().to_numpy(int)
        array([[0, 6]])
        """
        return prediction.predict(self, self._spec, data, scale, group_effects, by_class)

    def marginal_means(
        self,
        factors: str | Sequence[str],
        *,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
    ) -> pd.DataFrame:
        """Estimate each class's mean at each level of some factors.

        Parameters
        ----------
        factors, at, scale
            As in :meth:`MixedFit.marginal_means`.

        Returns
        -------
        pandas.DataFrame
            The ``class``, followed by the columns of that method.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
        >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
        >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
        >>> fit = ppl_mix.fit(model, "ml", seed=1)
        >>> fit.marginal_means("time")["estimate"].round().abs().tolist()
        [0.0, 0.0, 0.0, 0.0, 2.0, 4.0]
        """
        table = partial(means.marginal_means, factors=factors, at=at, scale=scale)
        return prediction.for_each_class(self, self._spec, table)

    def contrasts(
        self,
        factors: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        reference: Any = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "response",
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Compare the marginal means of a factor's levels, within each class.

        Parameters
        ----------
        factors, by, reference, at, scale, adjust
            As in :meth:`MixedFit.contrasts`.

        Returns
        -------
        pandas.DataFrame
            The ``class``, followed by the columns of that method.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
        >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
        >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
        >>> fit = ppl_mix.fit(model, "ml", seed=1)
        >>> fit.contrasts("time", reference=0)["estimate"].round().tolist()[2:]
        [2.0, 4.0]
        """
        return prediction.for_each_class(
            self,
            self._spec,
            lambda one: means.contrasts(one, factors, by, reference, at, scale, adjust),
        )

    def group_effects(self) -> pd.DataFrame:
        """Estimate how each group departs from its class, on average over its memberships.

        Returns
        -------
        pandas.DataFrame
            As from :meth:`MixedFit.group_effects`.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
        >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
        >>> model = ppl_mix.MixedModel("y ~ time + (1 | id)", data, classes=2)
        >>> fit = ppl_mix.fit(model, "ml", seed=1)
        >>> list(fit.group_effects())
        ['group', 'effect', 'estimate', 'se', 'lower', 'upper']
        """
        if not (spec := self._spec).data.blocks:
            raise InputError("This model has no random term, and so no group effects.")
        summary, unit = self.datasets["latent_summary"], spec.units.unit[spec.data.starts[:-1]]
        shares = xr.DataArray(summary["membership"].to_numpy()[unit], dims=("group", "class"))
        means = (summary["random_effect"] * shares).sum("class")
        squares = summary["random_effect_sd"] ** 2 + (summary["random_effect"] - means) ** 2
        spreads = np.sqrt((squares * shares).sum("class"))
        return effects_table(xr.Dataset({"random_effect": means, "random_effect_sd": spreads}))

    def posterior_predictive(self, *, seed: int | None = None) -> Any:
        """Simulate the outcome again for the same rows, with new classes and effects.

        Parameters
        ----------
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        ArviZ data
            The replicates are ``y`` in the group ``posterior_predictive``, beside
            ``observed_data``.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import ppl_mix
        >>> data = pd.DataFrame({"id": np.repeat(range(20), 3), "time": [0, 1, 2] * 20})
        >>> data["y"] = np.random.default_rng(1).normal(2 * data["time"] * (data["id"] < 8), 0.3)
        >>> model = ppl_mix.MixedModel("y ~ time", data, classes=2, unit="id")
        >>> fit = ppl_mix.fit(model, "ml", seed=1)
        >>> fit.posterior_predictive(seed=1).posterior_predictive["y"].dims
        ('chain', 'draw', 'row')
        """
        return prediction.replicate(self, self._spec, seed)
