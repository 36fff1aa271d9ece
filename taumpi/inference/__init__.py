"""Scans in τ, checks, validation and MCMC."""
