"""From filters and smoothers to estimates: optimisers, probes, drift, extensions and checks of fit."""
