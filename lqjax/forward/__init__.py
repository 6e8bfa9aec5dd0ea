"""Methods that carry the state forward."""
