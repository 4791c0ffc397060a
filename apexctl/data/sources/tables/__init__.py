"""Tables of pictures and labels: their text, their rows, their columns, and the files that they name."""
