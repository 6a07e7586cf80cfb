"""Running a method on a problem: its chains or rounds, with workers, progress and a checkpoint."""
