"""The direct method on one grid from one start: the NLP, IPOPT, and Newton steps."""
