"""From stored columns to numbers and labels, by rules that all formats share."""
