"""What can be done with a model of any family."""
