"""Noise covariance models and their fit to simulations."""
