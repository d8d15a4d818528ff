"""Fast evaluation of a trained SVM."""
