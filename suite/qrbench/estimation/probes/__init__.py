"""Error vectors carried beside a filter, whose lagged products give Q and R. See docs/probe.md."""
