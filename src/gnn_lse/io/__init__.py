"""Reading and writing files: cases, scenario tables, results and models."""
