"""What takes both methods, or many solves: `run`, `compare`, `sweep` and `feedback`."""
