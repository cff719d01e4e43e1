"""Climbing the likelihood, and the uncertainty at its top."""
