"""A model as text and as HTML."""

from html import escape

import numpy as np

from xrfactor._labels.grid import Field
from xrfactor._labels.state import State
from xrfactor._linalg.pairs import effective_count
from xrfactor._statistics.estimate import Estimate
from xrfactor._statistics.settings import noise_name

_MOST_MODES = 10
_LARGE_CORRELATION = 0.3


def _field(field: Field) -> str:
    sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(field.dims, field.shape, strict=True))
    name = "" if field.name is None else f"{field.name} "
    return f"{name}({sizes})" + (f" in {field.units}" if field.units else "")


def _is_diagonal(estimate: Estimate) -> bool:
    return estimate.noise not in ("correlated", "local")


def _residual_facts(state: State) -> dict[str, str]:
    found = state.estimate.residual_correlations
    if found is None or np.isnan(found).all():
        return {}
    parts = zip(found, ("between neighbours", "from step to step"), strict=True)
    shown = ", ".join(f"{value:.2f} {where}" for value, where in parts if np.isfinite(value))
    advice = []
    unchecked = _is_diagonal(state.estimate) and noise_name(state.settings.noise) != "auto"
    if found.between_neighbours > _LARGE_CORRELATION and unchecked:
        advice.append('noise="auto" would improve the precision and fill')
    if abs(found.between_steps) > _LARGE_CORRELATION:
        advice.append('dynamics="field" would improve forecasts')
    facts = {"residuals": f"correlation {shown}"}
    return facts | ({"advice": "; ".join(advice)} if advice else {})


def _baseline_facts(state: State) -> dict[str, str]:
    baseline, settings, timeline = state.baseline, state.settings, state.estimate.timeline
    facts = {}
    if baseline is not None:
        cycle = baseline.cycle
        parts = [f"trend of degree {baseline.trend}"] * bool(baseline.trend)
        parts += [f"{len(cycle.seasons)} seasonal means"] * bool(cycle.seasons)
        parts += [f"{cycle.harmonics} annual harmonic{'s' * (cycle.harmonics > 1)}"] * bool(
            cycle.harmonics
        )
        facts["removed"] = ", ".join([*parts, *map(str, baseline.regressors)])
    if settings.weighs_steps:
        parts = [f"half-life {settings.halflife:g}"] if settings.halflife else []
        parts += ["robust"] * settings.robust
        parts += [f"worth {effective_count(timeline.row_weights):,.0f} equal ones"]
        facts["steps"] = ", ".join(parts)
    return facts


def _facts(state: State) -> dict[str, str]:
    estimate, settings, time = state.estimate, state.settings, state.time
    sizes = ", ".join(f"{dim}: {size}" for dim, size in zip(time.dims, time.shape, strict=True))
    constant = int((estimate.valid & (estimate.scale == 0)).sum())
    n_groups = len(np.unique(estimate.noise_groups[estimate.noise_groups > 0]))
    pairs = ", ".join(f"{len(estimate.timeline.lag(k))} at lag {k}" for k in settings.lags)
    blank = int((~estimate.timeline.present).sum())
    facts = {
        "data": "; ".join(map(_field, state.grid.fields)),
        "time": sizes + f", {blank} blank" * bool(blank),
        "cells": f"{estimate.valid.sum():,} of {len(estimate.valid):,} valid"
        + f", {constant:,} constant or weightless" * bool(constant)
        + f", {estimate.n_filled:,} values filled" * bool(estimate.n_filled),
        **_baseline_facts(state),
        "method": settings.method
        + ", standardized" * state.standardize
        + ", varimax" * estimate.rotated,
        "pairs": pairs,
        "noise": estimate.noise
        + f", {n_groups} group{'s' * (n_groups != 1)}" * _is_diagonal(estimate)
        + ", chosen by validation" * (noise_name(settings.noise) == "auto"),
        **_residual_facts(state),
        "solver": f"{estimate.solver}, {estimate.passes} passes"
        + f", residual {estimate.residual:.0e}" * (estimate.solver == "iterative"),
    }
    if settings.method == "pca":
        del facts["pairs"]
    return facts


def _table(state: State) -> list[list[str]]:
    estimate = state.estimate
    steps, shares = estimate.steps, estimate.shares
    rows = [
        [str(i + 1), "" if estimate.rotated else str(steps[i]), f"{shares[i]:.1%}", f"{delta:.2f}"]
        for i, delta in enumerate(estimate.strength[:_MOST_MODES])
    ]
    rows += [["...", "", "", ""]] * (state.n_factors > _MOST_MODES)
    return [["mode", "step", "variance", "strength"], *rows] if rows else []


def _title(state: State) -> str:
    return f"FactorModel: {state.n_factors} factor{'s' * (state.n_factors != 1)}"


def as_text(state: State) -> str:
    lines = [f"<xrfactor.{_title(state)}>"]
    lines += [f"{name + ':':11}{value}" for name, value in _facts(state).items()]
    lines += ["".join(f"{cell:>10}" for cell in row).rstrip() for row in _table(state)]
    return "\n".join(lines)


def as_html(state: State) -> str:
    left = 'style="text-align: left"'
    facts = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{escape(value)}</td></tr>"
        for name, value in _facts(state).items()
    )
    modes = "".join(
        "<tr>" + "".join(f"<td>{cell}</td>" if i else f"<th>{cell}</th>" for cell in row) + "</tr>"
        for i, row in enumerate(_table(state))
    )
    return f"<div><b>xrfactor.{_title(state)}</b><table>{facts}</table><table>{modes}</table></div>"
