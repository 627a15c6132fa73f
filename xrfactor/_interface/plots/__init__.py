"""Plots of models and backtests, drawn through xarray's own plotting."""
