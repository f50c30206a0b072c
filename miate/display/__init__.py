"""What results are shown as: checks, plots and tables of text, whatever the analysis."""
