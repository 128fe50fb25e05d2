"""Check what the calls rest on: how far wells differ where there is no response.

Each comparison of two wells is ranked among replicates of the same sample without a response. The
plates are compared with one another too, because a fit takes high wells for responses.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ppl_mix.data.labels import label_text
from ppl_mix.data.roles import names_a_batch, names_an_arm
from ppl_mix.results.checking import ranks
from ppl_mix.results.checking.findings import CAUSE, NOISE, Checked, Finding, Words, compared

_FAR, _FEWEST_PAIRS, _FEWEST_SUBJECTS, _SHUFFLES = 2.0, 20, 3, 1000
_NOISIER = "The noise is then larger than the model's, and the calls may have a higher FDR."
_FAULTS = {
    "controls": ("Replicate controls are often far apart", _NOISIER),
    "below control": ("Stimulated wells are often far below their controls", _NOISIER),
    "negatives": (
        "Known negatives are often far above their controls",
        "Either they do respond, or other samples there will be called wrongly.",
    ),
}


class _Pairs:
    """Comparisons of some wells with others. Each has the labels of its first well."""

    def __init__(self, first: pd.DataFrame, second: pd.DataFrame, keys: list[str], size: int):
        number = first.groupby(keys, sort=False).ngroup()
        self.labels = first[~number.duplicated()].assign(pair=number)
        sides = first.assign(pair=number), second.merge(self.labels[["pair", "sample", "feature"]])
        shape = size, len(self.labels)
        self._sums = [
            scipy.sparse.csr_array((np.ones(len(x)), (x["place"], x["pair"])), shape) for x in sides
        ]
        self._cells = [np.bincount(x["pair"], x["total"], shape[1]) for x in sides]

    def scores(self, rng: np.random.Generator, counts: np.ndarray) -> np.ndarray:
        """Score the differences in the data and in the replicates, as [1 + replicate, pair]."""
        first, second = (
            np.sqrt((counts @ sums) / cells)
            for sums, cells in zip(self._sums, self._cells, strict=True)
        )
        return ranks.normal_scores(rng, first - second)


def _places(table: pd.DataFrame, rows: pd.DataFrame, by: list) -> Iterator[tuple[str, np.ndarray]]:
    """Name the whole table, each subset and each plate, with the places of their pairs."""
    yield "", np.arange(len(rows))
    columns = {"": rows["subset"].to_numpy()}
    columns |= {f"{name} ": table[name].to_numpy()[rows["row"]] for name in by}
    for lead, values in columns.items():
        levels = pd.Series(np.arange(len(rows))).groupby(values).indices
        for level, own in levels.items() if len(levels) > 1 else ():
            yield f"{lead}{label_text(level)}", own


def _far_out(check: str, places: Iterator[tuple[str, np.ndarray]], far: Any) -> Iterator[Finding]:
    fault, advice = _FAULTS[check]
    for where, own in places:
        if len(own) >= _FEWEST_PAIRS:
            shares = far[:, own].mean(axis=1)
            words = Words(fault + (f" in {where!r}" if where else ""), advice, ".0%")
            yield compared(check, where, shares[0], shares[1:], words, order=NOISE, gap=0.04)


def _high_plates(
    rng: np.random.Generator, table: pd.DataFrame, rows: pd.DataFrame, scores: Any, name: Any
) -> Iterator[Finding]:
    """Compare each plate's subjects with the others', within a visit, antigen, subset and arm."""
    own, scores = table.iloc[rows["row"]], pd.Series(scores.clip(-3.0, 3.0))
    arms = [pd.factorize(own[x])[0] for x in table if names_an_arm(x)]
    alike = scores.groupby([*rows[["visit", "antigen", "feature"]].to_numpy().T, *arms])
    standard = (scores - alike.transform("mean")) / alike.transform("std").clip(lower=0.7)
    units = standard.groupby([own[name].to_numpy(), pd.factorize(own["subject"])[0]]).mean()
    units = units.dropna()
    plates, values = units.index.get_level_values(0), units.to_numpy()
    values = np.vstack([values, rng.permuted(np.tile(values, (_SHUFFLES, 1)), axis=1)])
    for plate in plates.unique():
        if min((on := plates == plate).sum(), (~on).sum()) >= _FEWEST_SUBJECTS:
            gaps = values[:, on].mean(axis=1) - values[:, ~on].mean(axis=1)
            where = f"{name} {label_text(plate)}"
            words = Words(
                f"The stimulated wells of {where!r} are higher than those of like samples",
                "Unless it holds more responders by design, look at its reagents, and exclude it.",
                ".2f",
                "in SDs,",
            )
            yield compared("plate", where, gaps[0], gaps[1:], words, order=CAUSE, gap=0.3)


def check_wells(
    rng: np.random.Generator,
    table: pd.DataFrame,
    rows: pd.DataFrame,
    draw: Callable[[bool], np.ndarray],
    batch: list,
) -> Checked:
    """Check a model of cell counts. `draw` replicates the rows, with or without their responses.

    `rows` has the ``count`` and ``total``, the place ``row`` in the `table`, the numbers of the
    ``sample``, ``visit``, ``antigen`` (-1 for a control) and ``feature``, the ``subset`` in words,
    and whether the row is ``declared`` negative. A row with a total of 0 is not compared.
    """
    y, count = rows["count"].to_numpy(), ranks.draws_for(2 * len(rows), 400)
    null = np.array([y, *(draw(False) for _ in range(count))], np.float32)
    by = list(dict.fromkeys([*batch, *filter(names_a_batch, table)]))
    used = rows.assign(place=np.arange(len(rows))).query("total > 0")
    controls, keys = used[used["antigen"] < 0], ["sample", "feature"]
    is_first, findings = ~controls.duplicated(keys), list[Finding]()
    controls = controls[[*keys, "place", "total"]]
    wells = {
        "controls": (used.loc[is_first.index[~is_first]], controls[is_first]),
        "stimulated": (used[used["antigen"] >= 0].merge(controls.loc[is_first, keys]), controls),
    }
    for kind, (first, second) in ((k, x) for k, x in wells.items() if len(x[0])):
        pairs = _Pairs(first, second, ["sample", "antigen", "feature"], len(rows))
        labels, scores = pairs.labels, pairs.scores(rng, null)
        if kind == "controls":
            findings += _far_out(kind, _places(table, labels, by), np.abs(scores) > _FAR)
            continue
        findings += _far_out("below control", _places(table, labels, by), scores < -_FAR)
        if (known := labels["declared"].to_numpy()).any():
            places = _places(table, labels[known], by)
            findings += _far_out("negatives", places, scores[:, known] > _FAR)
        for name in by:
            findings += _high_plates(rng, table, labels, scores[0], name)
    del null
    values = np.array([y, *(draw(True) for _ in range(count // 2))], np.float32)
    residuals, band = ranks.uniform(ranks.normal_scores(rng, values))
    series = pd.Series(residuals, table.index[rows["row"]], name="residual")
    return Checked(series, band, values[1:].mean(axis=0), findings)
