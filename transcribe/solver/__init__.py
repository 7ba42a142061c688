"""The direct method."""
