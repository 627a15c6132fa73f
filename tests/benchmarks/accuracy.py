"""The statistical figures of the manual.

    python tests/benchmarks/accuracy.py [section ...] [panel.nc ...]

The sections of the other modules here use real data, and any files that are named. The rest
is simulated.
"""

import sys
import warnings
from functools import partial
from timeit import timeit

import climate
import defaults
import forecasts
import gaps_and_errors
import numpy as np
import precision
import risk
import seasons
import xarray as xr
from tables import header, row

from xrfactor import simulate


def scenario(name, n, p, seed):
    """The data and its true loadings."""
    rng = np.random.default_rng([seed, 1])
    if name == "Example 2":
        truth = simulate.example_2(200, 200, seed=seed)
        return truth.data, truth.loadings
    options = {
        "unequal noise": {"noise_std": rng.lognormal(0, 0.8, p)},
        "one weak": {"strengths": (0, 0, 0.5)},
        "pure noise": {"ar": ()},
    }
    truth = simulate.factor_model(n, p, seed=seed, **options.get(name, {}))
    if name == "white patterns":
        return truth.data + rng.normal(0, 1.5, (n, 3)) @ rng.uniform(-1, 1, (3, p)), truth.loadings
    return truth.data, truth.loadings


def distance(estimate, truth):
    return np.sqrt(1 - ((estimate.values @ truth.values.T) ** 2).sum() / len(truth))


def methods():
    header("data", "autocov, 1 lag", "pca", "refined, 2 lags")
    for name in ("three strong", "white patterns", "unequal noise", "one weak", "Example 2"):
        samples = [scenario(name, 300, 400, seed) for seed in range(100)]
        fits = (("autocov", 1), ("pca", 1), ("refined", 2))
        row(
            name,
            *(
                np.mean([distance(y.factor.loadings(3, method=m, lags=k), a) for y, a in samples])
                for m, k in fits
            ),
        )


def table_1():
    header(
        "p",
        "samples",
        "autocov loadings",
        "autocov precision",
        "refined loadings",
        "refined precision",
    )
    for p, n_samples in ((20, 1000), (180, 200), (400, 200), (1000, 100)):
        errors = []
        for seed in range(n_samples):
            truth = simulate.example_1(200, p, seed=seed)
            for method in ("autocov", "refined"):
                model = truth.data.factor.fit(1, lags=1, noise="pooled", method=method)
                errors.append(
                    min(np.linalg.norm(s * model.loadings - truth.loadings) for s in (1, -1))
                )
                errors.append(
                    np.abs(np.linalg.eigvalsh(model.precision() - truth.precision())).max()
                )
        row(p, n_samples, *(f"{x:.4f}" for x in np.reshape(errors, (-1, 4)).mean(0)))


def ranks():
    rules = ("test", "ratio", "ic_p2")
    header("data", "shape", *rules)
    for name in ("three strong", "one weak", "white patterns", "pure noise"):
        for n, p in ((200, 1000), (400, 200)):
            samples = (scenario(name, n, p, seed) for seed in range(200))
            right = [
                [y.factor.fit(rule, lags=2).n_factors == len(a) for rule in rules]
                for y, a in samples
            ]
            row(name, f"{n} x {p:,}", *(f"{x:.1%}" for x in np.mean(right, 0)))
    found = [scenario("", 200, 1000, seed)[0].factor.fit().n_factors for seed in range(200)]
    row("three strong, 5 lags", "200 x 1,000", "", f"{found.count(3) / 200:.1%}", "")


def whiteness():
    header("shape", "white noise", "with volatility clustering")
    for n, p in ((100, 130), (200, 1000), (400, 200)):
        rejected = []
        for seed in range(500):
            noise = xr.DataArray(
                np.random.default_rng([seed, 1]).normal(size=(n, p)), dims=("time", "cell")
            )
            log_volatility = 0.2 * simulate.factor_model(n, 1, ar=[0.95], seed=seed).factors.values
            tests = (
                each.factor.whiteness_test(2) for each in (noise, noise * np.exp(log_volatility))
            )
            rejected.append([test.p_value <= 0.05 for test in tests])
        row(f"{n} x {p:,}", *(f"{x:.1%}" for x in np.mean(rejected, 0)))


def gaps():
    header("missing", "loading error", "noise variance")
    for share in (0.0, 0.2, 0.5):
        rows = []
        for seed in range(30):
            y, a = scenario("", 300, 400, seed)
            model = y.where(np.random.default_rng([seed, 2]).random(y.shape) >= share).factor.fit(
                3, lags=1
            )
            rows.append([distance(model.loadings, a), model.noise_variance.mean()])
        row(f"{share:.0%}", *np.mean(rows, 0))


def intervals():
    header("90% interval", "coverage")
    inside = []
    for seed in range(500):
        y, _ = scenario("", 305, 100, seed)
        model = y[:300].factor.fit(3)
        inside.append(
            (abs(model.forecast(5) - y[300:]) < 1.6449 * model.forecast_error(5)).mean("cell")
        )
    row("forecast, leads 1 to 5", ", ".join(f"{x:.1%}" for x in np.mean(inside, 0)))
    for n, p, ar in ((300, 100, (0.9, 0.6)), (1000, 50, (0.9, 0.6)), (100, 500, (0.9, 0.6))):
        loadings, eigenvalues = [], []
        for seed in range(200):
            truth = simulate.factor_model(n, p, ar=ar, seed=seed)
            a, phi = truth.patterns.values, np.array(ar)
            lagged = a.T * (phi / (1 - phi**2)) @ a
            values, axes = (x[..., :-3:-1] for x in np.linalg.eigh(lagged @ lagged.T))
            model = truth.data.factor.fit(2, lags=1)
            true = axes.T * np.sign((axes.T * model.loadings.values).sum(1, keepdims=True))
            found = model.bootstrap(100)
            loadings.append((found.loadings.values[0] < true) & (true < found.loadings.values[1]))
            eigenvalues.append(
                (found.eigenvalues.values[0] < values) & (values < found.eigenvalues.values[1])
            )
        row(
            f"bootstrap loadings, {n:,} x {p}",
            ", ".join(f"{x:.0%}" for x in np.mean(loadings, (0, 2))),
        )
        row(
            f"bootstrap eigenvalues, {n:,} x {p}",
            ", ".join(f"{x:.0%}" for x in np.mean(eigenvalues, 0)),
        )


def per_axis():
    header("data", "time over the flat fit's", "loading error: per axis, flat")
    rng, counts = np.random.default_rng(0), {"lat": 2, "lon": 3}
    true = np.kron(*(np.linalg.qr(rng.normal(size=each))[0] for each in ((90, 2), (180, 3))))
    factors = simulate.factor_model(500, 6, ar=[0.8, 0.7, 0.6, -0.6, 0.5, 0.9]).factors.values
    values = (10 * factors @ true.T + rng.normal(size=(500, 16200))).reshape(500, 90, 180)
    for name, data in {
        "Kronecker loadings, float64": xr.DataArray(values, dims=("time", *counts)),
        "the realistic spectrum, float32": precision.realistic(500, (90, 180)),
        "the same in float64": precision.realistic(500, (90, 180), dtype="float64"),
    }.items():
        fits = [partial(data.factor.fit, each) for each in (counts, 6)]
        seconds = np.min([[timeit(fit, number=1) for fit in fits] for _ in range(4)], axis=0)
        errors = [
            np.sqrt(1 - ((fit().loadings.values.reshape(6, -1) @ true) ** 2).sum() / 6)
            for fit in fits
        ]
        row(
            name,
            f"{seconds[0] / seconds[1]:.1f}",
            ", ".join(f"{x:.2f}" for x in errors) * ("Kron" in name),
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*explosive|In sample|Mode")
    simulated = methods, table_1, ranks, whiteness, gaps, intervals, per_axis
    real = *precision.SECTIONS, *forecasts.SECTIONS, *gaps_and_errors.SECTIONS, *risk.SECTIONS
    real += climate.SECTIONS + seasons.SECTIONS + defaults.SECTIONS
    sections = {f.__name__: f for f in (*simulated, *real)}
    for chosen in [each for each in sys.argv[1:] if not each.endswith(".nc")] or sections:
        if chosen not in sections:
            sys.exit(f"Unknown section {chosen!r}. Choose from {list(sections)}.")
        sections[chosen]()
