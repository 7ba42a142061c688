"""Proposals for the checker."""
