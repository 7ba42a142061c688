"""What takes both methods, or many solves: `run`, `compare` and `sweep`."""
