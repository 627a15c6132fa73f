"""Filling gaps from the neighbouring time steps too."""
