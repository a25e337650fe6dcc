"""Documents, tables and plots of plain values."""
