"""Labels: options, grids, weights and time axes, stripped for a fit and put back after."""
