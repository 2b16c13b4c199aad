"""The plots. Each draws on the Axes that it is given, or on a new Figure outside pyplot, and returns the Axes."""
