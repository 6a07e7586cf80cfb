"""`fit`: from a likelihood and a prior to a method's run, wherever it runs, and its result."""
