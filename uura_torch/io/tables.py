"""CSV files whose text stays text in a spreadsheet."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from uura_torch.io.atomic import write_text


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value


def write_csv(
    path: Path,
    rows: Sequence[Mapping[str, Any]],
    columns: Sequence[str] = (),
    overwrite: bool = True,
) -> None:
    """Write ``rows`` atomically, under ``columns`` or the first row's keys. Text is quoted."""
    names = list(columns or rows[0])
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(names)
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([_cell(row[name]) for name in names] for row in rows)
    write_text(path, text.getvalue(), overwrite)
