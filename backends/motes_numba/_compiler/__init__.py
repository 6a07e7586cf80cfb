"""From Python in the words of `_runtime.vocabulary` to object code, through Numba."""
