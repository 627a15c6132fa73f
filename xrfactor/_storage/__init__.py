"""Saved models: the files, their schema, and coordinates in storable form."""
