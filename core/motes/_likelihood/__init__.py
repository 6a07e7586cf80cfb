"""Likelihoods: the data of each series, the filter that scores them, and what a run gives back."""
