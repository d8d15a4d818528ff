"""From a classifier's scores to a map."""
