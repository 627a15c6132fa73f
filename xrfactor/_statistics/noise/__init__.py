"""Noise models, each of which gives the model its covariance."""
