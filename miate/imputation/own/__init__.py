"""An imputation model that the user wrote in PyMC."""
