"""What the embeddings of a folder say about its own images: which look foreign, mislabelled, or alike."""
