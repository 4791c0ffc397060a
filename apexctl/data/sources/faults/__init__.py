"""Which of a source's images are faulty: by a name, a table's column, or a mask that marks something."""
