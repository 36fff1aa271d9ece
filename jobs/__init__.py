"""SLURM templates, installed as package data."""
