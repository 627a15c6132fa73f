"""Covariance matrices over the cells, which are used without being formed."""
