"""Finding out what tells a new kind of image from the known ones, by leaving known ones out."""
