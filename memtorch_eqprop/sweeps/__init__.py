"""Many runs of a recipe, in processes or on a cluster."""
