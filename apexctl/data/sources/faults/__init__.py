"""Which of a source's images are faulty: by their folder's name, a table's column, or a mask that marks something."""
