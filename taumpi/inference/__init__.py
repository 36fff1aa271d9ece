"""Scans in τ, validation, MCMC and the Cobaya adapter."""
