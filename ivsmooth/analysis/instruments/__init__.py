"""The instruments' strength and validity."""
