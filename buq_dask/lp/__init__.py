"""Linear programs in one form, whoever states them: as matrices, and as the step that repeats."""
