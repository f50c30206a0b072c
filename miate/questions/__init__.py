"""What is asked of an imputation model: estimators checked against it."""
