"""The one driver of every fit, folds and bootstraps too: steps, stopping, checkpoints and the closing checks."""
