"""Labels: the accessor, the model, grids and time axes, storage and plots."""
