"""The HTML page for reviewing a run."""
