"""Monte Carlo evidence on bias, coverage and the size of tests: `python -m benchmarks.simulations`.

A study (in `paper`, `coverage`, `methods`, `debias` or `real`) names its cells, each a process from
`paper_data`, `panel_data` or `real_data` with some `estimators`. The `runner` draws them; `tables`
and `plot` report.
"""
