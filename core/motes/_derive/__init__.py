"""Derivatives, as passes from IR to IR, so that every backend has them."""
