"""Statistics on plain arrays: estimators, rank rules, noise models, dynamics and tests."""
