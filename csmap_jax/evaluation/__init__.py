"""Metrics and the paper's baselines."""
