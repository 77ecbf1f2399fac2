"""The figures of the report. Each function takes the findings and gives `Chart`s."""
