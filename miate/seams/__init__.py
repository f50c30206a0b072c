"""Where data, imputation, analyses and inference meet. It imports none of them."""
