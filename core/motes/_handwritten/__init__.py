"""Models written by hand, for systems that do not fit the language."""

from motes._handwritten.model import NumpyModel, load_c

__all__ = ["NumpyModel", "load_c"]
