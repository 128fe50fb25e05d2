"""The output folder of a run: which files it may hold, and whether they may be replaced."""

from pathlib import Path

from ppl_mix.constants import DECLARATION
from ppl_mix.data.writing import check_free
from ppl_mix.errors import InputError
from ppl_mix.inference.fitting import choose_seed
from ppl_mix.jobs.declaration import Declaration
from ppl_mix.jobs.saved_groups import saved_paths
from ppl_mix.study.result import TABLES as STUDY_TABLES

TABLES = (
    "responders",
    "subjects",
    "summary",
    "fits",
    "net_responses",
    "scores",
    "rates",
    "rate_differences",
    "network",
    "groups",
    "variance_components",
    "negative_controls",
    "quality",
    *(f"study_{name}" for name in STUDY_TABLES),
)
REPORT, FITS = "report.html", "fits"
DOCUMENTS = ".html", ".docx", ".xlsx"


def results(folder: Path) -> list[Path]:
    """Where a run's tables and report go."""
    documents = [(folder / REPORT).with_suffix(kind) for kind in DOCUMENTS]
    return [*(folder / f"{name}.csv" for name in TABLES), *documents]


def _earlier(folder: Path) -> Declaration | None:
    try:
        return Declaration.load(folder / DECLARATION)
    except InputError:
        return None


def _essence(declared: Declaration) -> dict:
    """What makes two runs the same one."""
    record = declared.get("record", {})
    return {**declared, "record": (record.get("sha256"), record.get("versions"))}


def _difference(earlier: Declaration | None, declared: Declaration) -> str:
    if earlier is None:
        return ""
    before, now = _essence(earlier), _essence(declared)
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    return "with another " + ", ".join(changed).replace("record", "input file or version")


def claim(folder: Path, declared: Declaration, overwrite: bool) -> tuple[Declaration, bool]:
    """The declaration with its seed, and whether the folder holds a start on this very run.

    A folder with the results of any other run is refused, unless they may be overwritten.
    """
    earlier = _earlier(folder)
    seed = declared.get("seed", earlier.get("seed") if earlier else None)
    declared = Declaration(**{**declared, "seed": choose_seed(seed)})
    same = earlier is not None and _essence(earlier) == _essence(declared)
    ours = [folder / DECLARATION, *results(folder), *saved_paths(folder / FITS)]
    check_free([*ours, folder / FITS / "fit.nc"], True)
    for path in [] if same or overwrite else filter(Path.exists, ours):
        raise InputError(
            f"{folder} already holds other results ({_difference(earlier, declared) or path.name})."
            " Choose another --out, or add --overwrite, which refits only what has changed."
        )
    return declared, same
