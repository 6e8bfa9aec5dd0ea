"""The methods that users name: how P is stepped backward, and how x is carried forward."""
