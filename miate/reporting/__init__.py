"""What is shown to a reader: the forest plot and the HTML page."""
