"""Model files, which are parsed and never run.

Start with `reader.parse_model`, which uses the other modules in this order:

- `blocks` splits the file at headers such as #Pri.
- `declarations` reads the blocks that are lists: #Pri and #Cov. `error_block` reads #Err, and `within_block` #Within.
- `code_block` reads the blocks of statements, with `syntax` for the grammar and `formulae` for the meaning.
- `algebraic` chooses the compartments of a model that has no equations.

`writer` goes the other way, from a model to a file. The folder `r/` reads the models in R scripts.
"""
