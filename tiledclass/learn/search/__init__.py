"""The search for an SVM's parameters."""
