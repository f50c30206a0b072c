"""What a paper says of an effect: its tables and its methods."""
