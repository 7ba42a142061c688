"""Whether an extremal is an optimum: convexity, the second variation, and the duality gap."""
