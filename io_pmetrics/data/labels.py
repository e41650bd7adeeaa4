"""Words in place of numbers in INPUT and OUTEQ, as pharmsol writes them."""

import re
from dataclasses import replace

from io_pmetrics.table import Table
from pkmodels.errors import listing, located, shortened


def with_numbered_labels(table: Table) -> tuple[Table, dict[str, str]]:
    """The table with numbers in place of words in INPUT and OUTEQ, and the word of each column that has just one.

    A word such as `input_2` becomes 2. Any other word must be the only one in its column, and becomes 1.
    """
    rows = table.rows
    notes = list(table.notes)
    labels = {}
    for column in ("input", "outeq"):
        cells = {row.cells[column]: row for row in reversed(rows) if column in row.cells}
        words = sorted(cell for cell in cells if re.fullmatch(r"[^\W\d]\w*", cell))
        numbers = {word: found[1] for word in words if (found := re.fullmatch(rf"(?i){column}_?([0-9]+)", word))}
        if len(numbers) < len(words):
            # A 0 is ignored, because spreadsheets pad with it the rows that do not use this column.
            if len({cell.lower() for cell in cells} - {"0"}) > 1:
                problem = f"{column.upper()} holds {listing(sorted(cells))}. Number them from 1, as the model does."
                raise cells[words[0]].error(problem)
            numbers = dict.fromkeys(words, "1")
            labels[column] = words[0].lower()
            notes.append(located(f"{column.upper()} '{shortened(words[0])}' was read as number 1.", table.source))
        if numbers:
            rows = [
                replace(row, cells={**row.cells, column: numbers[cell]})
                if (cell := row.cells.get(column, "")) in numbers
                else row
                for row in rows
            ]
    return replace(table, rows=rows, notes=notes), labels
