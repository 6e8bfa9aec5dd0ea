"""Newton's direction, by a Riccati sweep."""
