"""Features from the early stages of a pretrained ResNet-18."""
