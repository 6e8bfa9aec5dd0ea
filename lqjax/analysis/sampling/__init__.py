"""The exact discrete problem for controls that are held over each step."""
