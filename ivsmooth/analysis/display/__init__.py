"""A whole fit as a summary, as figures and for ArviZ."""
