"""The stages of a run, and the commands that chain them."""
