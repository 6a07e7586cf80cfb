"""Observations: reading them as people save them, and matching them to a model."""
