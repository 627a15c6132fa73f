"""Passes over the data: the only code that schedules work."""
