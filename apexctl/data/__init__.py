"""From whatever holds the images to lists of files, splits, pixels and cached features."""
