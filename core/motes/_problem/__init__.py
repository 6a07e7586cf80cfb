"""What is to be fitted: the parameters, their prior and scales, and the target density."""
