"""What follows from a run's cells and columns, and how that is stored."""
