"""Response families: each file answers everything about one kind of response."""
