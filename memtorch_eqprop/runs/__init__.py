"""One run of a recipe: its settings, its Lightning trainer and its folder."""
