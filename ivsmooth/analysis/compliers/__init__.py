"""What the doubly robust scores of a binary treatment and instrument say of the compliers."""
