"""Paths, simulated data and forecasts, from a likelihood and draws of its parameters."""
