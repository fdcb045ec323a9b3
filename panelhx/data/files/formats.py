"""Hand a file to the reader of its format."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd

from panelhx.data.files.columns import Clues
from panelhx.data.files.encoding import as_utf8
from panelhx.data.files.excel import load_sheets, read_sheets
from panelhx.data.files.text import read_text
from panelhx.data.files.typed import read_parquet, read_stata
from panelhx.errors import DataError, PanelhxError


def read_file(file: Path, suffix: str, encoding: str | None, sheet: str | int | None, clues: Clues) -> pd.DataFrame:
    if suffix == ".xlsx":
        with _as_format("an Excel workbook without a password"):
            sheets = load_sheets(file, sheet)
        return read_sheets(sheets, clues)
    if suffix == ".dta":
        with _as_format("a Stata data set"):
            return read_stata(file)
    if suffix == ".parquet":
        with _as_format("one Parquet table"):
            return read_parquet(file)
    return read_text(as_utf8(file.read_bytes(), encoding, clues.notes), clues)


@contextmanager
def _as_format(kind: str) -> Iterator[None]:
    """Reword a library's failure; on a damaged file they raise errors of any class."""
    try:
        with np.errstate(over="ignore"):
            yield
    except (PanelhxError, PermissionError):
        raise
    except Exception as error:
        raise DataError(
            f"It is damaged, or is not {kind} ({str(error)[:200] or type(error).__name__}). Check that the "
            "suffix matches the format, or export the data again."
        ) from error
