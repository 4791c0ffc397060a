"""Training losses. Each is a module that is called on the head's output and the labels."""
