"""The time dimension: its stamps, its cadence, and which steps are consecutive."""
