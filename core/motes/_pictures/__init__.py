"""Pictures of runs and fits, the report, and what a notebook shows."""
