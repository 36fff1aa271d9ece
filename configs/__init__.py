"""Ready analyses, installed as package data."""
