"""From run folders to tables, figures, one HTML page and W&B."""
