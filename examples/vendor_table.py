"""Read a vendor's table of implied volatilities into a (date, days, delta) cube.

    python examples/vendor_table.py             # a small made-up table
    python examples/vendor_table.py quotes.csv  # yours

It needs the columns date, days, delta and impl_volatility, with deltas in percent. It reads the
usual separators, decimal commas, title rows, UTF-16, and any dates that are unambiguous.
"""

import argparse
import io
import re
from pathlib import Path
from typing import IO

import pandas as pd
import xarray as xr

COLUMNS = {"date", "days", "delta", "impl_volatility"}
DATES = ["%Y %m %d", "%Y%m%d", "%d%b%Y", "%d%b%y", "%d %b %Y", "%d %b %y"]
DATES += ["%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"]
MADE_UP = """date,days,delta,impl_volatility,cp_flag
01FEB1996,60,-25,0.29,P
04JAN1996,30,25,0.20,C
04JAN1996,60,-25,-99.99,P
01FEB1996,30,25,0.23,C
04JAN1996,30,-75,0.22,P
04JAN1996,30,-25,0.26,P
01FEB1996,30,75,0.28,C
04JAN1996,60,25,0.22,C
01FEB1996,60,25,0.24,C
"""


def read_dates(column: pd.Series, date_format: str | None = None) -> pd.Series:
    """By the given format, or by the one reading that suits every entry."""
    if date_format:
        return pd.to_datetime(column, format=date_format)
    without_times = column.str.replace(r"[T :]\d+:\d.*", "", regex=True)
    days = without_times.str.replace(r"\W+", " ", regex=True)
    tried = [pd.to_datetime(days, format=form, errors="coerce") for form in DATES]
    found = [dates for dates in tried if dates.notna().all()]
    if not found:
        closest = min(tried, key=lambda dates: dates.isna().sum())
        odd = column[closest.isna()].iloc[0]
        raise ValueError(f"Cannot read the date {odd!r}. Pass date_format=.")
    if not all(found[0].equals(dates) for dates in found):
        raise ValueError(f"Day and month are ambiguous in {column.iloc[0]!r}. Pass date_format=.")
    return found[0]


def read_table(file: str | Path | IO) -> pd.DataFrame:
    """The rows below the header, as text."""
    text = file.read() if hasattr(file, "read") else Path(file).read_bytes()
    if isinstance(text, bytes):
        utf_16 = "utf-16-be" if 0 in text[:3:2] else "utf-16-le"
        text = text.decode(utf_16 if 0 in text[:9] else "utf-8", "replace")
    lines = text.lstrip("\ufeff").replace("\u2212", "-").splitlines()
    headers = (i for i, line in enumerate(lines) if set(re.split(r"\W", line.lower())) >= COLUMNS)
    header = next(headers, None)
    if header is None:
        raise ValueError("No line names the columns date, days, delta and impl_volatility.")
    separator = max(",;\t|", key=lines[header].count)
    body = io.StringIO("\n".join(lines[header:]))
    table = pd.read_csv(body, sep=separator, dtype=str, skipinitialspace=True, index_col=False)
    table.columns = table.columns.str.strip().str.lower()
    return table


def as_numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.str.strip().replace([".", ""], None).str.replace(",", "."))


def read_cube(file: str | Path | IO, date_format: str | None = None) -> xr.DataArray:
    """The cube, with NaN where there is no quote. Rows may come in any order."""
    table = read_table(file)
    rows = table[["days", "delta", "impl_volatility"]].dropna(subset=["days", "delta"])
    if rows.empty:
        raise ValueError("The table has no quotes.")
    quotes = rows.apply(as_numbers)
    quotes["date"] = read_dates(table["date"][quotes.index].fillna("").str.strip(), date_format)
    # A put's delta plus 100 is the call's at about the same strike. Add 1 if yours are fractions.
    quotes["delta"] = quotes["delta"].where(quotes["delta"] > 0, quotes["delta"] + 100)
    is_quoted = quotes["impl_volatility"] > 0  # vendors write -99.99 for none
    quotes["impl_volatility"] = quotes["impl_volatility"].where(is_quoted)
    return quotes.groupby(["date", "days", "delta"])["impl_volatility"].mean().to_xarray()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print a vendor's table as a cube.")
    parser.add_argument("file", nargs="?", default=io.StringIO(MADE_UP))
    parser.add_argument("--date-format", help="such as %%d/%%m/%%Y")
    arguments = parser.parse_args()
    print(read_cube(arguments.file, arguments.date_format))
