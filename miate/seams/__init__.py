"""The three interfaces between imputation, estimators and inference. They import no other room."""
