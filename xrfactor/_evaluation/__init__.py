"""Backtests and the bootstrap: many fits, each made as a user's own would be."""
