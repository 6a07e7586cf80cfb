"""`fit`: it states the problem, picks a method, runs it, and makes the result."""
