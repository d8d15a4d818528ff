"""Taking a model to other scenes: matching their values, and telling where it does not apply."""
