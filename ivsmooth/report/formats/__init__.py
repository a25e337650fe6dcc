"""One renderer for each output format. Summaries and regression tables both reach them as a `Document`."""
