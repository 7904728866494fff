"""Vectorized mapping: evidence, association, parameter propagation and landmarks."""
