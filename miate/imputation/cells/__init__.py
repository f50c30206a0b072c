"""A row's missing cells: laid out, integrated and drawn."""
