"""Holding every backend to the NumPy reference."""
