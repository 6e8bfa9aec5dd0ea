"""All that evaluates the model while it is solved, and so all that an edit of it compiles."""
