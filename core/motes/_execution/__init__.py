"""Where a fit's work runs, its progress, and its checkpoint."""
