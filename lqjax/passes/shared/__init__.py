"""What the engines share: the adaptive loop, step control, saving and error estimates."""
