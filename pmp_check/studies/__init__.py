"""Jobs built on solving and verifying: `run`, `shoot`, `compare`, `sweep` and `feedback`."""
