"""CSV files whose text stays text in a spreadsheet."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from uura_torch.errors import InputError
from uura_torch.io.atomic import write_text


def _cell(value: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, str) and value.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"
    return value


def _value(text: str, name: str) -> Any:
    plain = text[1:] if text.startswith("'") and _cell(text[1:]) == text else text
    if name != "decoder" and re.fullmatch(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", text):
        return int(text) if text.lstrip("-").isdecimal() else float(text)
    return plain or None


def read_csv(path: Path) -> list[dict[str, Any]]:
    """The rows that :func:`write_csv` wrote."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            names, *rows = csv.reader(file)
        return [
            {name: _value(text, name) for name, text in zip(names, row, strict=True)}
            for row in filter(None, rows)
        ]
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path} is damaged; run its sweep's command to write it again") from error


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
