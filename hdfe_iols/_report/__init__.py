"""The description of a fit and its file; summaries, tables and plots."""
