"""The factors' dynamics, forecasts from them, and backtests."""
