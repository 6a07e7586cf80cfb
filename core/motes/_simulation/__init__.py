"""Simulating a model, and using its parts one at a time."""
