"""General quasi-birth-death processes. Nothing here knows of inventory."""
