"""What is estimated on a completed table: a folder or a file for each kind of analysis."""
