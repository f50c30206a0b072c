"""Files in: text, sheets and labelled formats, and what a written entry means."""
