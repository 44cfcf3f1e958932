"""A study: a model file, its data, and the run that the command line makes of them."""
