"""What is learnt from the scenes before any label is read."""
