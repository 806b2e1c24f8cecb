"""What a cell of the source means: an ID, a number, a date, or a missing value."""
