"""Running programs: systems, simulations, filters and likelihoods."""
