"""One file for each stage of a run, named as metrics.json names it."""
