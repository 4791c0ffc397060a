"""From corrected verdicts to a taught run, which depends only on the untaught run and its lessons."""
