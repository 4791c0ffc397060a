"""From what the user typed to a listing of images, with one reader for each kind of source."""
