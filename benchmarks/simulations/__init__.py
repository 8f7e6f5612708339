"""Monte Carlo evidence on bias, coverage and the size of tests: `python -m benchmarks.simulations`.

A study (`paper`, `coverage`, `methods`) names its cells, each a process from `paper_data` or
`panel_data` with some `estimators`. The `runner` draws them; `tables` and `plot` report.
"""
