"""Tests of a pair's data and set-up against what the likelihoods assume.

A check fails when a departure is significant and also large enough to matter to τ.
"""
