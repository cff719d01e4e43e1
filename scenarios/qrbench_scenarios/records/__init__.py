"""The real records: where their data come from, and their models."""
