"""Read a vendor's table of implied volatilities into a (date, days, delta) cube.

    python examples/vendor_table.py                          # a small made-up table
    python examples/vendor_table.py quotes.csv               # yours
    python examples/vendor_table.py quotes.csv --by ticker   # with several underlyings

A long table has the columns date, days, delta and impl_volatility, with deltas in percent. A wide
one has a date, and a column for each node, such as "1M 25P", "3M_ATM" or "91D -25". It reads the
usual separators, decimal commas, title rows, UTF-16, and any dates that are unambiguous.
"""

import argparse
import io
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import pandas as pd
import xarray as xr

NODE = ["date", "days", "delta"]
COLUMNS = {*NODE, "impl_volatility"}
FLAGS = ("cp_flag", "put_call", "call_put", "option_type")  # columns that say P or C
UNDERLYINGS = ("ticker", "secid", "symbol", "underlying", "pair", "name")
DATES = ["%Y %m %d", "%Y%m%d", "%d%b%Y", "%d%b%y", "%d %b %Y", "%d %b %y"]
DATES += ["%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"]
DAYS_IN = {"d": 1, "w": 7, "m": 365 / 12, "y": 365}
# A wide table's column: perhaps a name, a term, and a delta with its side, as in "spx 1m 25dp".
WIDE = re.compile(
    r"(?P<name>.*?)[ _]*(?<![\d.])(?P<count>\d+)(?P<unit>[dwmy])[ _/]*"
    r"(?:atm|(?P<delta>-?\d+)[ _]*d?[ _]*(?P<side>p|c|put|call)?)"
)
NO_QUOTE = ["", ".", "-", "#N/A N/A"]  # besides those that pandas knows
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


def names_in(line: str) -> list[str]:
    return [name.strip().strip('"').strip().lower() for name in re.split(r"[,;\t|]", line)]


def is_header(line: str) -> bool:
    names = names_in(line)
    return set(names) >= COLUMNS or ("date" in names and any(map(WIDE.fullmatch, names)))


def read_table(file: str | Path | IO) -> pd.DataFrame:
    """The rows below the header, as text."""
    text = file.read() if hasattr(file, "read") else Path(file).read_bytes()
    if isinstance(text, bytes):
        utf_16 = "utf-16-be" if 0 in text[:3:2] else "utf-16-le"
        text = text.decode(utf_16 if 0 in text[:9] else "utf-8", "replace")
    lines = text.lstrip("\ufeff").replace("\u2212", "-").splitlines()
    header = next((i for i, line in enumerate(lines) if is_header(line)), None)
    if header is None:
        raise ValueError(
            "No line names the columns date, days, delta and impl_volatility, or a date and nodes "
            'such as "1M 25P". Rename the columns.'
        )
    names = [name for name in names_in(lines[header]) if name]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise ValueError(f"The columns {repeated} appear twice. Keep one of each.")
    separator = max(",;\t|", key=lines[header].count)
    body = io.StringIO("\n".join(lines[header:]))
    table = pd.read_csv(body, sep=separator, dtype=str, skipinitialspace=True, index_col=False)
    table.columns = table.columns.str.strip().str.lower()
    table = table.apply(lambda column: column.str.strip())
    return table.mask(table.isin(NO_QUOTE)).dropna(how="all")


def as_long(wide: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """One row for each date and node. What stands before a column's term is its "name"."""
    nodes = {name: found for name in wide.columns if (found := WIDE.fullmatch(name))}
    others = wide.drop(columns=list(nodes)).dropna(axis=1, how="all")
    if unread := [name for name in others.columns if name not in ("date", *by)]:
        warnings.warn(f"The columns {unread} name no node, and are left out.", stacklevel=3)
    parts = [
        others.assign(
            name=node["name"],
            days=str(round(int(node["count"]) * DAYS_IN[node["unit"]])),
            delta=node["delta"] or "50",
            cp_flag=node["side"],
            impl_volatility=wide[column],
        )
        for column, node in nodes.items()
    ]
    return pd.concat(parts, ignore_index=True)


def as_numbers(column: pd.Series) -> pd.Series:
    return pd.to_numeric(column.str.replace(",", "."))


def signed_deltas(table: pd.DataFrame) -> pd.Series:
    """In percent, and negative for puts, whether the table gives them a sign or a flag."""
    deltas = as_numbers(table["delta"])
    if not 1 < deltas.abs().max() <= 100:
        raise ValueError("The deltas must be in percent. If yours are fractions, multiply by 100.")
    for flag in table.columns.intersection(FLAGS):
        is_put = table[flag].fillna("").str.lower().str.startswith("p")
        deltas = deltas.where(~is_put, -deltas.abs())
    return deltas


def refuse_conflicts(quotes: pd.DataFrame, keys: list[str], table: pd.DataFrame) -> None:
    """Rows of one node must agree. If they do not, some other column tells them apart."""
    quoted = quotes.dropna(subset="impl_volatility")
    is_torn = quoted.groupby(keys)["impl_volatility"].transform("nunique") > 1
    if not is_torn.any():
        return
    first = quoted[is_torn].iloc[0]
    rows = table.loc[quoted.index[(quoted[keys] == first[keys]).all(axis=1)]]
    differ = [name for name in rows.columns if name not in COLUMNS and rows[name].nunique() > 1]
    cure = "Keep one, or flag the puts in a column cp_flag."
    if differ:
        cure = f"They differ in {differ}. Pass by= with a column to keep apart, or keep one row."
    raise ValueError(
        f"{len(rows)} rows quote {first['date']:%Y-%m-%d}, {first['days']:g} days and delta "
        f"{first['delta']:g}. {cure}"
    )


def refuse_mixed_underlyings(table: pd.DataFrame, by: Sequence[str]) -> None:
    """Even where their dates do not overlap, two underlyings are not one surface."""
    for name in table.columns.intersection(UNDERLYINGS):
        groups = [table[each] for each in by] or [pd.Series(0, table.index)]
        if (table[name].groupby(groups).nunique() > 1).any():
            raise ValueError(
                f"The table holds several values of {name!r}: {table[name].unique()[:3].tolist()}. "
                f"Pass by={name!r} to keep them apart, or keep the rows of one."
            )


def read_cube(
    file: str | Path | IO, date_format: str | None = None, by: str | Sequence[str] = ()
) -> xr.DataArray:
    """The cube, with NaN where there is no quote. The columns `by` become more dimensions."""
    by = [name.lower() for name in ([by] if isinstance(by, str) else by)]
    table = read_table(file)
    if not set(table.columns) >= COLUMNS:
        table = as_long(table.dropna(subset="date"), by)
    table = table.dropna(subset=["days", "delta"])
    if table.empty:
        raise ValueError("The table has no quotes.")
    if unknown := [name for name in by if name not in table or table[name].isna().any()]:
        raise ValueError(f"by names {unknown}, which the table lacks in some rows or all.")
    refuse_mixed_underlyings(table, by)
    volatilities = as_numbers(table["impl_volatility"])
    quotes = table[by].assign(
        date=read_dates(table["date"].fillna(""), date_format),
        days=as_numbers(table["days"]),
        delta=signed_deltas(table),
        impl_volatility=volatilities.where(volatilities > 0),  # vendors write -99.99 for none
    )
    refuse_conflicts(quotes, [*NODE, *by], table)
    quotes = quotes.drop_duplicates()
    # A put's delta plus 100 is the call's at about the same strike. Both give their mean.
    quotes["delta"] = quotes["delta"].where(quotes["delta"] > 0, quotes["delta"] + 100)
    return quotes.groupby([*NODE, *by])["impl_volatility"].mean().to_xarray()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Print a vendor's table as a cube.")
    parser.add_argument("file", nargs="?", default=io.StringIO(MADE_UP))
    parser.add_argument("--date-format", help="such as %%d/%%m/%%Y")
    parser.add_argument("--by", nargs="+", default=(), help="columns to keep apart, such as ticker")
    arguments = parser.parse_args()
    print(read_cube(arguments.file, arguments.date_format, arguments.by))
