"""The tables of the report. Each module has functions that yield those of one part."""
