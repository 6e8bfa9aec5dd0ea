"""What the engines share: their rounds, step control, saving and error estimates."""
