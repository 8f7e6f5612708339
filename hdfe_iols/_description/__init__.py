"""A fit without its rows: what summaries, tables and plots read, and what `save` writes."""

from hdfe_iols._description.records import Description, Grouping, Inference

__all__ = ["Description", "Grouping", "Inference"]
