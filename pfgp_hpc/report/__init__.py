"""What a record says, for people: live progress, the summary, figures and the HTML page."""
