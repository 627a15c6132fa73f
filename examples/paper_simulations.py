"""Table 1 and the first figure of Lam, Yao and Bathia, from simulated data.

python examples/paper_simulations.py              # 100 samples of each case; several minutes
python examples/paper_simulations.py --samples 2  # a quick look
"""

import argparse
import itertools

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

from xrfactor import simulate

STEPS, CELLS = [100, 200, 500, 1000], [100, 200, 500]


def error(estimate: xr.DataArray | np.ndarray, truth: xr.DataArray) -> float:
    """The spectral norm of the difference of two symmetric matrices."""
    return np.abs(np.linalg.eigvalsh(np.asarray(estimate) - truth.values)).max()


def table_row(n_cells: int, seed: int) -> list[float]:
    truth = simulate.example_1(200, n_cells, seed=seed)
    model = truth.data.factor.fit(1, lags=1, noise="pooled")
    sample, precision, covariance = (
        np.cov(truth.data.T, bias=True),
        truth.precision(),
        truth.covariance(),
    )
    return [
        min(np.linalg.norm(sign * model.loadings - truth.loadings) for sign in (1, -1)),
        error(np.linalg.inv(sample), precision) if n_cells < 200 else np.nan,
        error(model.precision(), precision),
        error(sample, covariance),
        error(model.covariance(), covariance),
    ]


def print_table(n_samples: int) -> None:
    print("Table 1: mean (standard deviation) of the errors\n")
    print("| p | loadings | sample precision | precision | sample covariance | covariance |")
    print("| --- " * 6 + "|")
    for n_cells in (20, 180, 400, 1000):
        rows = np.array([table_row(n_cells, seed) for seed in range(n_samples)])
        cells = [
            "-" if np.isnan(mean) else f"{mean:.{digits}f} ({spread:.{digits}f})"
            for mean, spread, digits in zip(rows.mean(0), rows.std(0), (3, 2, 4, 0, 0), strict=True)
        ]
        print(f"| {n_cells} | {' | '.join(cells)} |", flush=True)


def precision_errors(
    n: int, p: int, delta: float, n_samples: int, df: float | None = 5
) -> np.ndarray:
    """Mean errors by (three or four factors, one step / two steps / PCA)."""
    errors = []
    for seed in range(n_samples):
        truth = simulate.example_2(n, p, strengths=(0, delta, delta), noise_df=df, seed=seed)
        precision = truth.precision()
        for r in (3, 4):
            for n_factors, method in ((r, "autocov"), ((1, r - 1), "autocov"), (r, "pca")):
                estimate = truth.data.factor.precision(
                    n_factors, lags=3, method=method, noise="grouped"
                )
                errors.append(error(estimate, precision))
    return np.reshape(errors, (n_samples, 2, 3)).mean(0)


def draw_figure(n_samples: int) -> None:
    figure, axes = plt.subplots(
        2, 2, figsize=(11, 8), sharex=True, sharey=True, layout="constrained"
    )
    print("\nExample 2 at n = 1,000 and p = 200: mean precision error\n")
    print(
        "| δ of factors 2 and 3 | factors used | one step | two steps | PCA |\n"
        + "| --- " * 5
        + "|"
    )
    for (row, delta), (colour, p) in itertools.product(enumerate((0, 0.5)), enumerate(CELLS)):
        errors = np.array([precision_errors(n, p, delta, n_samples) for n in STEPS])
        for column, r in enumerate((3, 4)):
            ax = axes[row, column]
            for i, (label, style) in enumerate(
                {"one step": "o--", "two steps": "s-", "PCA": "^:"}.items()
            ):
                ax.plot(
                    STEPS,
                    errors[:, column, i],
                    style,
                    color=f"C{colour}",
                    label=f"p = {p}, {label}",
                )
            ax.set(
                title=f"δ = (0, {delta}, {delta}), {r} factors used",
                xlabel="n",
                ylabel="precision error",
            )
            ax.label_outer()
            if p == 200:
                print(
                    f"| {delta} | {r} | {' | '.join(f'{x:.2f}' for x in errors[-1, column])} |",
                    flush=True,
                )
    normal = precision_errors(1000, 200, 0.5, n_samples, df=None)[0]
    print(f"| 0.5, normal noise | 3 | {' | '.join(f'{x:.2f}' for x in normal)} |")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right")
    figure.suptitle("Example 2, simulated with t noise and fitted with three lags")
    figure.savefig("paper_simulations.png", dpi=90)
    print("\nWrote paper_simulations.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=100, help="of each case")
    samples = parser.parse_args().samples
    print_table(samples)
    draw_figure(samples)
