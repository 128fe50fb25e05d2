"""Tables whose columns have types, as text: those of R, of SAS, and DataFrames.

Both libraries that are used here only parse. Neither starts R or SAS, or evaluates what it reads.
"""

import re
import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.formats import check_size
from ppl_mix.data.labels import label_text
from ppl_mix.errors import InputError, listing, needs_extra, suggestion

R_FILE = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n")
_TRANSPORT, _DATA_SET = b"HEADER RECORD*******LIB", bytes(12) + b"\xc2\xea\x81\x60"
SAS_FILE = (_TRANSPORT, _DATA_SET, b"**COMPRESSED**")


def _text(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "b":
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        names = [label_text(level).strip() for level in column.cat.categories]
        if len(set(names)) == len(names):
            return column.cat.rename_categories(names)
    text = column.astype(str).mask(column.isna(), "").str.strip()
    # R and SAS hold whole numbers as floating point, and the subject 7 is not called "7.0".
    return text.str.removesuffix(".0") if column.dtype.kind == "f" else text


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Write a table as text, with nothing for a missing value. Factors and logicals stay."""
    columns = {
        k: _text(column) for k, (_, column) in enumerate(frame.reset_index(drop=True).items())
    }
    return pd.DataFrame(columns).set_axis([str(name) for name in frame.columns], axis=1)


def _library(name: str, path: Path, kind: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(needs_extra(f"Reading the {kind} file {path}", "formats")) from None


def _r_frame(columns: Mapping[str, Any], about: Mapping[str, Any]) -> pd.DataFrame | InputError:
    """Make a data frame, of which R's row names are no part.

    An error is returned and not raised, since this may only be a tibble's table of its groups.
    """
    if len(columns) < len(names := pd.Index(about["names"])):
        return InputError(f"More than one column is called {listing(names[names.duplicated()])}.")
    made = {}
    for name, values in columns.items():
        if not isinstance(values, np.ndarray | pd.Categorical | pd.Index) or values.ndim != 1:
            return InputError(f"The cells of the column {str(name)!r} hold lists or matrices.")
        if isinstance(values, np.ndarray) and values.dtype.kind in "bi":
            masked = pd.arrays.BooleanArray if values.dtype.kind == "b" else pd.arrays.IntegerArray
            values = masked(np.asarray(values, values.dtype.type), np.ma.getmaskarray(values))
        made[str(name)] = values
    return pd.DataFrame(made)


def _r_factor(codes: np.ndarray, about: Mapping[str, Any]) -> pd.Categorical:
    levels = pd.Index(about["levels"], object)
    named = pd.Categorical(levels, levels.dropna().unique(), ordered="ordered" in about["class"])
    return named.take(np.ma.filled(codes, 0) - 1, allow_fill=True)


def _r_times(unit: str) -> Callable[..., pd.Index]:
    def converted(values: np.ndarray, about: Mapping[str, Any]) -> pd.Index:
        """Give the time that a clock in its own zone showed, as R prints it."""
        times = pd.to_datetime(np.ma.filled(values.astype(float), np.nan), unit=unit, utc=True)
        return times.tz_convert(str(about.get("tzone", [""])[0]) or "UTC").tz_localize(None)

    return converted


def _r_long_integers(values: np.ndarray, _: Any) -> np.ndarray:
    return np.ma.masked_equal(np.asarray(values).view(np.int64), np.iinfo(np.int64).min)


_R_CLASSES = {
    "data.frame": _r_frame,
    "factor": _r_factor,
    "Date": _r_times("D"),
    "POSIXct": _r_times("s"),
    "integer64": _r_long_integers,
}


def _only_frame(found: Any, path: Path, name: str | None) -> pd.DataFrame:
    objects = found if isinstance(found, dict) else {path.stem: found}
    frames = {str(key): x for key, x in objects.items() if isinstance(x, pd.DataFrame | InputError)}
    usable = {key: x for key, x in frames.items() if isinstance(x, pd.DataFrame)}
    frames = usable if usable and name is None else frames
    if not frames:
        raise InputError(f"{path} holds no data frame. In R, save as.data.frame() of the table.")
    if name is not None and name not in frames:
        raise InputError(f"{path} has no data frame {name!r}. {suggestion(name, frames)}")
    if name is None and len(frames) > 1:
        raise InputError(
            f"{path} holds the data frames {listing(frames)}. Choose one with --sheet NAME (or "
            "sheet=)."
        )
    if isinstance(frame := frames[name or next(iter(frames))], InputError):
        raise frame
    return frame


def _keep_only_lists(node: Any, kinds: Any) -> None:
    """Blank a workspace's functions and other objects that cannot be data frames."""
    while node.info.type == kinds.LIST:
        item, node = node.value
        if item.info.type != kinds.VEC:
            item.info.type, item.info.object, item.attributes = kinds.NILVALUE, False, None


def _converted(rdata: Any, parsed: Any, encoding: str | None) -> Any:
    """Convert R's objects, with unmarked text in the encoding that is given, declared or usual."""
    usual = [parsed.extra.encoding or "utf-8", "utf-8", "cp1252", "latin-1"]
    warnings.filterwarnings("error", "Exception while decoding")
    *attempts, last = [encoding] if encoding else usual
    convert = partial(rdata.conversion.convert, parsed, constructor_dict=_R_CLASSES)
    for attempt in attempts:
        with suppress(UserWarning, LookupError, UnicodeError):
            return convert(default_encoding=attempt)
    return convert(default_encoding=last)


def r_table(raw: bytes, path: Path, name: str | None, encoding: str | None) -> pd.DataFrame:
    """Read the data frame of an unpacked ``.rds`` or ``.RData`` file."""
    rdata = _library("rdata", path, "R")
    expanders = dict(rdata.parser.DEFAULT_ALTREP_MAP)

    def within_limits(expand: Callable[[Any], Any]) -> Callable[[Any], Any]:
        def checked(state: Any) -> Any:
            check_size(path, rows=int(state.value[0]))
            return expand(state)

        return checked

    # R stores 1:n in a few bytes, however large n is.
    for kind in (b"compact_intseq", b"compact_realseq"):
        expanders[kind] = within_limits(expanders[kind])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes such as a tibble's, which hold no values
            parsed = rdata.parser.parse_data(raw, altrep_constructor_dict=expanders)
            _keep_only_lists(parsed.object, rdata.parser.RObjectType)
            found = _converted(rdata, parsed, encoding)
    except InputError:
        raise
    except Exception as error:  # rdata lets its parser's errors through, of any kind
        raise InputError(
            f"Cannot read the R file {path}, which may be damaged ({error}). In R, save the data "
            "frame alone with saveRDS()."
        ) from None
    return _checked(_only_frame(found, path, name), path)


def sas_table(raw: bytes, path: Path, encoding: str | None) -> pd.DataFrame:
    """Read a SAS data set or transport file."""
    if not raw.startswith((_TRANSPORT, _DATA_SET)):
        raise InputError(f"Only SAS can read {path}, which PROC CPORT wrote. Use the XPORT engine.")
    if raw.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError(f"{path} holds several SAS data sets. Export each to a file of its own.")
    if (transport := raw.startswith(_TRANSPORT)) and len(raw) % 80:
        raise InputError(f"{path} is damaged: it ends in the middle of a record.")
    pyreadstat = _library("pyreadstat", path, "SAS")
    read = pyreadstat.read_xport if transport else pyreadstat.read_sas7bdat
    with tempfile.TemporaryDirectory() as folder:
        (unpacked := Path(folder, "table")).write_bytes(raw)
        try:
            about = read(str(unpacked), metadataonly=True, encoding=encoding)[1]
            rows = about.number_rows or 0
            size = rows * sum(about.variable_storage_width.values())
            check_size(path, size, rows, about.number_columns)
            frame = read(str(unpacked), encoding=encoding)[0]
        except InputError:
            raise
        except Exception as error:  # the kinds differ between the releases of pyreadstat
            raise InputError(
                f"Cannot read the SAS file {path}: {error}. It may be damaged, or its text may "
                "need an encoding such as --encoding latin1 (or encoding=)."
            ) from None
    return _checked(frame, path)


def _checked(frame: pd.DataFrame, path: Path) -> pd.DataFrame:
    check_size(path, rows=len(frame), columns=frame.shape[1])
    if frame.empty:
        raise InputError(f"{path} is empty: it has no rows.")
    return as_text(frame).set_axis(pd.RangeIndex(1, len(frame) + 1))
