"""What users hold: estimates, predictions, summaries and comparisons."""
