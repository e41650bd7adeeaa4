"""Pmetrics' files to and from pkmodels' objects. Internal to npsa."""
