"""Features of an object's outline."""
