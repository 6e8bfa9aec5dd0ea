"""The rounds of a solve: error estimates, finer meshes and retries."""
