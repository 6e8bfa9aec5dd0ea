"""Newton's iteration, for games and for control problems whose only limits are on u."""
