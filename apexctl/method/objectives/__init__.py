"""Training losses. Each is a module without parameters, called on embeddings and their labels."""
