"""A chain bound to data: its scaling, priors, density and scores."""
