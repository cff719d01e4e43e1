"""Error parameters for which a twin experiment's departures look like the real ones: indirect inference.

`statistics` reduces a run to a few numbers, `fitting` solves for a step, `stepping` limits it, and `search`
asks for the runs. None of them knows the system.
"""
