"""Kalman and ensemble filters. `BaseFilter` adds observations to a `State`, and `Filter` an analysis."""
