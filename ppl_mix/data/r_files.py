"""The data frames in R's files. The library rdata only parses them, and does not start R."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppl_mix.data.formats import check_size
from ppl_mix.data.typed import library
from ppl_mix.errors import InputError, listing, suggestion

R_FILE = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n")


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


def _as_character(number: Any, penalty: int) -> bytes | None:
    """Write a number as R does. A double is scientific if that saves more than `penalty` places."""
    if number is np.ma.masked or np.isnan(number):
        return None
    if isinstance(number, np.integer):
        return str(number).encode()
    if np.isinf(number):
        return b"Inf" if number > 0 else b"-Inf"
    fixed = np.format_float_positional(number, 15, fractional=False, trim="-")
    scientific = np.format_float_scientific(float(fixed), trim="-", exp_digits=2)
    return (fixed if len(fixed) <= len(scientific) + penalty else scientific).encode()


def _compact_vectors(rdata: Any, path: Path) -> dict[bytes, Callable[[Any], Any]]:
    """Expand the vectors that R stores as a rule, such as 24:1, which rdata gets wrong."""
    usual = dict(rdata.parser.DEFAULT_ALTREP_MAP)

    def sequence(kind: bytes, dtype: type, state: Any) -> Any:
        length, first, step = state.value
        check_size(path, rows=int(length))  # R stores 1:n in a few bytes, however large n is
        about = usual[kind](replace(state, value=[1, 1, 1]))[0]
        return about, (first + step * np.arange(length)).astype(dtype)

    def characters(state: Any) -> Any:
        numbers, penalty = state.value
        about, [blank] = usual[b"deferred_string"](
            replace(state, value=(replace(numbers, value=np.zeros(1)), penalty))
        )
        return about, [
            replace(blank, value=_as_character(x, penalty.value[0])) for x in numbers.value
        ]

    return usual | {
        b"compact_intseq": partial(sequence, b"compact_intseq", np.int32),
        b"compact_realseq": partial(sequence, b"compact_realseq", float),
        b"deferred_string": characters,
    }


def r_table(raw: bytes, path: Path, name: str | None, encoding: str | None) -> pd.DataFrame:
    """Read the data frame of an unpacked ``.rds`` or ``.RData`` file."""
    rdata = library("rdata", path, "R")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes such as a tibble's, which hold no values
            warnings.filterwarnings("error", "Exception while decoding")
            expanders = _compact_vectors(rdata, path)
            parsed = rdata.parser.parse_data(raw, altrep_constructor_dict=expanders)
            _keep_only_lists(parsed.object, rdata.parser.RObjectType)
            declared = (parsed.extra.encoding or "utf-8").replace("ANSI_X3.4-1968", "utf-8")
            found = rdata.conversion.convert(
                parsed, constructor_dict=_R_CLASSES, default_encoding=encoding or declared
            )
    except InputError:
        raise
    except (UserWarning, UnicodeError):
        raise InputError(
            f"Cannot read the text in the R file {path}. Give its encoding, as in --encoding "
            "latin1 (or encoding=)."
        ) from None
    except Exception as error:  # rdata lets its parser's errors through, of any kind
        raise InputError(
            f"Cannot read the R file {path}, which may be damaged ({error}). In R, save the data "
            "frame alone with saveRDS()."
        ) from None
    return _only_frame(found, path, name)
