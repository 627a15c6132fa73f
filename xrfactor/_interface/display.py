"""A model as text and as HTML."""

from collections.abc import Iterable
from html import escape

import numpy as np

from xrfactor._arguments import counted
from xrfactor._interface.advice import advice
from xrfactor._labels.coords import label_text
from xrfactor._labels.grid import Field
from xrfactor._labels.regressors import Baseline
from xrfactor._labels.state import State
from xrfactor._labels.time.finding import time_coordinate
from xrfactor._linalg.pairs import effective_sample_size
from xrfactor._statistics.noise.registry import noise_model
from xrfactor._statistics.separation import is_last_mode_mixed
from xrfactor._statistics.settings import AUTO, noise_name

_MOST_MODES = 10
_STRENGTH = "strength runs from 0 (strong) to 1 (weak)"
# Colours are inherited, so that it suits light and dark themes.
_BOX = "font-size: 0.9em; line-height: 1.4; max-width: 700px"
_HEAD = "padding: 6px 0; margin-bottom: 4px; border-bottom: solid 1px #8884"
_TABLE = "border: none; border-collapse: collapse; margin: 4px 0; box-shadow: none; width: auto"
_CELL = "border: none; background: none; padding: 1px 16px 1px 0; vertical-align: top"
_FAINT = "opacity: 0.65; font-weight: 500"


def _field(field: Field) -> str:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(field.dims, field.shape, strict=True))
    name = "" if field.name is None else f"{field.name} "
    return f"{name}({sizes})" + (f" in {field.units}" if field.units else "")


def _noise(state: State) -> str:
    estimate = state.estimate
    parts = [estimate.noise]
    if noise_model(estimate.noise).correlated is None:
        n_groups = len(np.unique(estimate.noise_groups[estimate.noise_groups > 0]))
        parts.append(counted(n_groups, "group"))
    if noise_name(state.settings.noise) == AUTO:
        parts.append("chosen from the data")
    return ", ".join(parts)


def _residual_facts(state: State) -> dict[str, str]:
    found = state.estimate.residual_correlations
    if found is None or np.isnan(found).all():
        return {}
    parts = zip(found, ("between neighbours", "from step to step"), strict=True)
    shown = ", ".join(f"{value:.2f} {where}" for value, where in parts if np.isfinite(value))
    return {"residuals": f"correlation {shown}"}


def _separation_facts(state: State) -> dict[str, str]:
    if not (state.has_principal_components and is_last_mode_mixed(state.estimate)):
        return {}
    r = state.n_factors
    cure = "keep both or neither"
    return {"spectrum": f"EOF {r} is not separated from EOF {r + 1} by North's rule: {cure}"}


def _removed_terms(baseline: Baseline) -> list[str]:
    parts = []
    if baseline.trend:
        parts.append(f"trend of degree {baseline.trend}")
    if baseline.cycle.seasons:
        parts.append(f"{len(baseline.cycle.seasons)} seasonal means")
    if baseline.cycle.harmonics:
        parts.append(counted(baseline.cycle.harmonics, "annual harmonic"))
    if baseline.daily.times:
        parts.append(f"means of {len(baseline.daily.times)} times of day")
    if baseline.daily.harmonics:
        parts.append(counted(baseline.daily.harmonics, "daily harmonic"))
    return [*parts, *map(str, baseline.regressors)]


def _baseline_facts(state: State) -> dict[str, str]:
    settings = state.settings
    facts = {}
    if state.baseline is not None:
        facts["removed"] = ", ".join(_removed_terms(state.baseline))
    if settings.weighs_steps:
        parts = [f"half-life {settings.halflife:g}"] if settings.halflife else []
        if settings.robust:
            parts.append("robust")
        n_effective = effective_sample_size(state.estimate.timeline.row_weights)
        parts.append(f"worth {n_effective:,.0f} equal ones")
        facts["steps"] = ", ".join(parts)
    return facts


def _span(state: State) -> str:
    if (name := time_coordinate(state.time.coords, state.time.dim)) is None:
        return ""
    labels = state.time.coords[name].variable.to_index()
    return f", from {label_text(labels[0])} to {label_text(labels[-1])}"


def _axis_facts(state: State) -> dict[str, str]:
    if (per_axis := state.estimate.per_axis) is None:
        return {}
    counts = zip(state.grid.fields[0].dims, per_axis.mode_numbers.max(0) + 1, strict=True)
    return {"axes": " x ".join(f"{count} along {dim}" for dim, count in counts)}


def _time(state: State) -> str:
    time = state.time
    sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(time.dims, time.shape, strict=True))
    text = sizes + _span(state)
    if n_blank := int((~state.estimate.timeline.present).sum()):
        text += f", {n_blank} blank"
    return text


def _cells(state: State) -> str:
    estimate = state.estimate
    text = f"{estimate.valid.sum():,} of {len(estimate.valid):,} valid"
    if n_constant := int((estimate.valid & (estimate.scale == 0)).sum()):
        text += f", {n_constant:,} constant or weightless"
    if estimate.n_filled:
        text += f", {estimate.n_filled:,} values filled"
    return text


def _method(state: State) -> str:
    text = state.settings.method
    if state.standardize:
        text += ", standardized"
    if state.is_balanced:
        text += ", one scale for each variable, as their units differ"
    if state.estimate.rotated:
        text += f", {state.estimate.rotated.name}"
    return text


def _solver(state: State) -> str:
    estimate = state.estimate
    text = f"{estimate.solver}, {estimate.passes} passes"
    if estimate.solver == "iterative":
        text += f", residual {estimate.residual:.0e}"
    return text


def _facts(state: State) -> dict[str, str]:
    settings = state.settings
    timeline = state.estimate.timeline
    pairs = ", ".join(f"{len(timeline.lag(k))} at lag {k}" for k in settings.lags)
    facts = {
        "data": "; ".join(map(_field, state.grid.fields)),
        "time": _time(state),
        "cells": _cells(state),
        **({"weights": state.weights.name} if state.weights else {}),
        **_baseline_facts(state),
        **_axis_facts(state),
        "method": _method(state),
        "pairs": pairs,
        "noise": _noise(state),
        **_residual_facts(state),
        **_separation_facts(state),
        **({"advice": "; ".join(each)} if (each := advice(state)) else {}),
        "solver": _solver(state),
    }
    if settings.method == "pca":
        del facts["pairs"]
    return facts


def _table(state: State) -> list[list[str]]:
    estimate = state.estimate
    origin = {}
    if estimate.per_axis is not None and not estimate.rotated:
        origin = {
            "curves": [" x ".join(map(str, each + 1)) for each in estimate.per_axis.mode_numbers]
        }
    elif not estimate.rotated:
        origin = {"step": list(map(str, estimate.stages))}
    columns = {
        "mode": [str(i + 1) for i in range(state.n_factors)],
        **origin,
        "variance": [f"{share:.1%}" for share in estimate.shares],
        "strength": [f"{delta:.2f}" for delta in estimate.strength],
    }
    rows = [list(row) for row in zip(*columns.values(), strict=True)][:_MOST_MODES]
    if state.n_factors > _MOST_MODES:
        rows.append(["..."] + [""] * (len(columns) - 1))
    return [list(columns), *rows] if rows else []


def _title(state: State) -> str:
    return f"FactorModel: {counted(state.n_factors, 'factor')}"


def as_text(state: State) -> str:
    lines = [f"<xrfactor.{_title(state)}>"]
    lines += [f"{name + ':':11}{value}" for name, value in _facts(state).items()]
    lines += ["".join(f"{cell:>10}" for cell in row).rstrip() for row in _table(state)]
    if state.n_factors:
        lines.append(_STRENGTH)
    return "\n".join(lines)


def _cell(text: str, side: str, *, is_heading: bool) -> str:
    tag, faint = ("th", _FAINT) if is_heading else ("td", "")
    return f'<{tag} style="{_CELL}; text-align: {side}; {faint}">{escape(text)}</{tag}>'


def _html_table(rows: Iterable[Iterable[str]]) -> str:
    body = "".join(f'<tr style="background: none">{"".join(row)}</tr>' for row in rows)
    return f'<table style="{_TABLE}">{body}</table>'


def as_html(state: State) -> str:
    facts = (
        [_cell(name, "left", is_heading=True), _cell(text, "left", is_heading=False)]
        for name, text in _facts(state).items()
    )
    modes = (
        [_cell(text, "right", is_heading=i == 0) for text in row]
        for i, row in enumerate(_table(state))
    )
    legend = f'<div style="{_FAINT}">{_STRENGTH}</div>' if state.n_factors else ""
    head = f'<div style="{_HEAD}">xrfactor.{_title(state)}</div>'
    return f'<div style="{_BOX}">{head}{_html_table(facts)}{_html_table(modes)}{legend}</div>'
