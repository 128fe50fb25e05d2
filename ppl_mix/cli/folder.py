"""The output folder of a run: which files it may hold, and how one run's replace another's.

A run writes into a hidden folder inside it, and moves its files out only when all are complete. So
whatever stops a run, the folder never shows the files of two runs side by side.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from ppl_mix.constants import DECLARATION
from ppl_mix.data.writing import check_free
from ppl_mix.errors import InputError, listing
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
    "classes",
    "memberships",
    "variance_components",
    "anova",
    "marginal_means",
    "contrasts",
    "bootstrap",
    "predictions",
    "negative_controls",
    "quality",
    *(f"study_{name}" for name in STUDY_TABLES),
)
REPORT, FITS = "report.html", "fits"
STAGE, _LOCK, _PARTIAL = ".incoming", ".lock", ".*.partial"
_COMPLETE, _CLEARED = "complete", "cleared"  # mark how far the staged files have got
_OLD = "old"  # in the stage, for the files that are being replaced
_WRITTEN = ".written"  # lists the tables and documents that the latest run wrote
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


def claim(folder: Path, declared: Declaration, overwrite: bool) -> tuple[Declaration, bool, bool]:
    """The declaration with its seed, and whether the folder holds this very run or another.

    A folder with the results of any other run is refused, unless they may be overwritten.
    """
    earlier = _earlier(folder)
    latest = _earlier(folder / STAGE) or earlier
    seed = declared.get("seed", latest.get("seed") if latest else None)
    declared = Declaration(**{**declared, "seed": choose_seed(seed)})
    same = earlier is not None and _essence(earlier) == _essence(declared)
    ours = [folder / DECLARATION, *results(folder), *saved_paths(folder / FITS)]
    check_free([*ours, folder / FITS / "fit.nc"], True)
    if not (same or overwrite) and (path := next(filter(Path.exists, ours), None)):
        raise InputError(
            f"{folder} already holds other results ({_difference(earlier, declared) or path.name})."
            " Choose another --out, or add --overwrite, which refits only what has changed."
        )
    return declared, same, not same and any(map(Path.exists, ours))


def stage_fits(folder: Path) -> Path:
    """Return a folder for a new run's fits, with the old ones in it in case they can be kept."""
    (fits := folder / STAGE / FITS).mkdir(parents=True, exist_ok=True)
    for path in [x for x in saved_paths(folder / FITS) if not (fits / x.name).exists()]:
        try:
            os.link(path, fits / path.name)
        except OSError:  # not every file system has links
            shutil.copy(path, fits)
    return fits


def _written(folder: Path) -> list[Path]:
    """List the results that a run wrote. Another file with such a name may be the user's own."""
    names = (folder / _WRITTEN).read_text().split() if (folder / _WRITTEN).is_file() else []
    return [path for path in results(folder) if path.name in names]


def _set_aside(paths: list[Path], folder: Path) -> None:
    """Move all of the old files into the stage, or else none.

    Windows refuses to move a file that Excel has open, just as it refuses to delete it.
    """
    old = folder / STAGE / _OLD
    try:
        for path in filter(Path.exists, paths):
            (place := old / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
            path.replace(place)
    except OSError as error:
        for place in filter(Path.is_file, list(old.rglob("*"))):
            place.replace(folder / place.relative_to(old))
        (folder / STAGE / _COMPLETE).unlink()
        raise InputError(
            f"Cannot replace {path} ({error.strerror}), so {folder} keeps its earlier results. If "
            "a program has that file open, close it and run the command again."
        ) from None


def _move_out(folder: Path) -> None:
    """Replace the results by the staged ones. If this is cut short, it can be done again."""
    stage = folder / STAGE
    if (stage / _COMPLETE).exists():
        old = [*_written(folder), *(folder / x.name for x in results(stage) if x.exists())]
        if (stage / FITS).is_dir():
            old += [folder / DECLARATION, *saved_paths(folder / FITS)]
        _set_aside(old, folder)
        (stage / _COMPLETE).rename(stage / _CLEARED)
    if (stage / _CLEARED).exists():
        for path in [
            *saved_paths(stage / FITS),
            stage / DECLARATION,
            *results(stage),
            stage / _WRITTEN,
        ]:
            if path.exists():
                (target := folder / path.relative_to(stage)).parent.mkdir(exist_ok=True)
                path.replace(target)
        shutil.rmtree(stage)


def publish(folder: Path) -> None:
    """Put the staged results in the place of the folder's."""
    names = [path.name for path in results(folder / STAGE) if path.exists()]
    (folder / STAGE / _WRITTEN).write_text("\n".join(names))
    (folder / STAGE / _COMPLETE).touch()
    try:
        _move_out(folder)
    except KeyboardInterrupt:
        _move_out(folder)
    if others := [
        path.name for path in results(folder) if path.exists() and path.name not in names
    ]:
        print(f"{folder} also holds {listing(others)}, which this run neither wrote nor removed.")


def refuse_other_fits(folder: Path, source: Path) -> None:
    """Refuse to put a report beside fits from which it was not made."""
    if saved_paths(folder / FITS) and folder.resolve() not in [
        source.resolve(),
        *source.resolve().parents[1:2],
    ]:
        raise InputError(
            f"{folder} holds the fits of another run, and this report is not of them. Choose "
            "another --out."
        )


def _remove_if_empty(*folders: Path) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def held(folder: Path) -> Iterator[Path]:
    """Keep other runs out of a folder, and yield the place in which to stage its tables."""
    check_free([folder / _LOCK], True)
    created, stage = not folder.exists(), folder / STAGE
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another run is writing to {folder}. Wait for it to end, or choose another --out."
        ) from None
    try:
        _move_out(folder)
        # A killed run cannot clear up after itself.
        for path in [
            *results(stage),
            *(
                x
                for own in (folder, stage, folder / FITS, stage / FITS)
                for x in own.glob(_PARTIAL)
            ),
        ]:
            path.unlink(missing_ok=True)
        yield stage
    finally:
        for path in (
            [] if (stage / _CLEARED).exists() or (stage / _COMPLETE).exists() else results(stage)
        ):
            path.unlink(missing_ok=True)
        with suppress(OSError):  # Windows does not let an open file go
            (folder / _LOCK).unlink()
        lock.release()
        _remove_if_empty(stage / FITS, stage, *([folder / FITS, folder] if created else []))
