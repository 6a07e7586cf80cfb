"""Scores of forecasts, the hubverse's files, and backtests."""
