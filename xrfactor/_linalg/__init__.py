"""Linear algebra: the panel's products, the solvers, their plan, structured matrices."""
