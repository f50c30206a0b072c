"""A trial's visits as jointly normal, and the rules that impute those who left."""
