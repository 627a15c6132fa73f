"""Linear algebra: passes over the data, the three solvers, low rank plus diagonal."""
