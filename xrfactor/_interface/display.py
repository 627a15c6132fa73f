"""A model as text and as HTML."""

from collections.abc import Iterable
from html import escape

import numpy as np

from xrfactor._interface.advice import advice
from xrfactor._labels.coords import label_text
from xrfactor._labels.grid import Field
from xrfactor._labels.state import State
from xrfactor._labels.time.finding import time_coordinate
from xrfactor._linalg.pairs import effective_sample_size
from xrfactor._statistics.noise.registry import AUTO, noise_model
from xrfactor._statistics.separation import is_last_mode_mixed
from xrfactor._statistics.settings import noise_name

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
        parts.append(f"{n_groups} group{'s' * (n_groups != 1)}")
    if estimate.is_noise_validated:
        parts.append("chosen by validation")
    elif estimate.is_noise_validated is False:
        parts.append('as "auto" could not validate')
    elif noise_name(state.settings.noise) == AUTO:  # from an earlier file
        parts.append('chosen by "auto"')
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


def _baseline_facts(state: State) -> dict[str, str]:
    baseline = state.baseline
    settings = state.settings
    timeline = state.estimate.timeline
    facts = {}
    if baseline is not None:
        cycle = baseline.cycle
        parts = [f"trend of degree {baseline.trend}"] * bool(baseline.trend)
        parts += [f"{len(cycle.seasons)} seasonal means"] * bool(cycle.seasons)
        parts += [f"{cycle.harmonics} annual harmonic{'s' * (cycle.harmonics > 1)}"] * bool(
            cycle.harmonics
        )
        daily = baseline.daily
        parts += [f"means of {len(daily.times)} times of day"] * bool(daily.times)
        parts += [f"{daily.harmonics} daily harmonic{'s' * (daily.harmonics > 1)}"] * bool(
            daily.harmonics
        )
        facts["removed"] = ", ".join([*parts, *map(str, baseline.regressors)])
    if settings.weighs_steps:
        parts = [f"half-life {settings.halflife:g}"] if settings.halflife else []
        parts += ["robust"] * settings.robust
        parts += [f"worth {effective_sample_size(timeline.row_weights):,.0f} equal ones"]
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


def _facts(state: State) -> dict[str, str]:
    estimate = state.estimate
    settings = state.settings
    time = state.time
    sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(time.dims, time.shape, strict=True))
    constant = int((estimate.valid & (estimate.scale == 0)).sum())
    pairs = ", ".join(f"{len(estimate.timeline.lag(k))} at lag {k}" for k in settings.lags)
    blank = int((~estimate.timeline.present).sum())
    facts = {
        "data": "; ".join(map(_field, state.grid.fields)),
        "time": sizes + _span(state) + f", {blank} blank" * bool(blank),
        "cells": f"{estimate.valid.sum():,} of {len(estimate.valid):,} valid"
        + f", {constant:,} constant or weightless" * bool(constant)
        + f", {estimate.n_filled:,} values filled" * bool(estimate.n_filled),
        **({"weights": state.weights.name} if state.weights else {}),
        **_baseline_facts(state),
        **_axis_facts(state),
        "method": settings.method
        + ", standardized" * state.standardize
        + (f", {estimate.rotated.name}" if estimate.rotated else ""),
        "pairs": pairs,
        "noise": _noise(state),
        **_residual_facts(state),
        **_separation_facts(state),
        **({"advice": "; ".join(each)} if (each := advice(state)) else {}),
        "solver": f"{estimate.solver}, {estimate.passes} passes"
        + f", residual {estimate.residual:.0e}" * (estimate.solver == "iterative"),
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
    rows += [["..."] + [""] * (len(columns) - 1)] * (state.n_factors > _MOST_MODES)
    return [list(columns), *rows] if rows else []


def _title(state: State) -> str:
    return f"FactorModel: {state.n_factors} factor{'s' * (state.n_factors != 1)}"


def as_text(state: State) -> str:
    lines = [f"<xrfactor.{_title(state)}>"]
    lines += [f"{name + ':':11}{value}" for name, value in _facts(state).items()]
    lines += ["".join(f"{cell:>10}" for cell in row).rstrip() for row in _table(state)]
    return "\n".join(lines + [_STRENGTH] * bool(state.n_factors))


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
    legend = f'<div style="{_FAINT}">{_STRENGTH}</div>' * bool(state.n_factors)
    head = f'<div style="{_HEAD}">xrfactor.{_title(state)}</div>'
    return f'<div style="{_BOX}">{head}{_html_table(facts)}{_html_table(modes)}{legend}</div>'
