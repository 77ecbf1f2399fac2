"""The one reader of tables, as programs and people write them. Nothing here knows of a job."""
