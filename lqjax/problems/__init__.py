"""What is asked: problems as users state them, and the one system they all reduce to."""
