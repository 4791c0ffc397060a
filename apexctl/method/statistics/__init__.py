"""From scores to statements with a known error: p-values, answers about batches, and metrics."""
