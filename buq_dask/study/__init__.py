"""A study: its file, its inputs, and the plan that the engine gets."""
