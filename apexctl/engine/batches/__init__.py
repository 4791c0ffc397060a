"""A batch of verdicts as a whole: what it adds up to, and the folder of parts that lets it resume and spread."""
