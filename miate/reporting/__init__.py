"""What is shown to a reader: a paper's tables and figures, and the HTML page."""
