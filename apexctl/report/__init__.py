"""Self-contained HTML pages about a run and its verdicts."""
