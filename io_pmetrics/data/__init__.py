"""Data files: Pmetrics' CSV in all its forms, and NONMEM's tables.

Start with `reader.parse_data`. Before the rows become subjects, `clock` turns dates and clock times into hours, and
`labels` turns words in INPUT and OUTEQ into numbers. `nonmem` rewrites NONMEM's rows for the same reader, and `writer`
writes subjects as a Pmetrics file.
"""
