"""Reading a site file: text, schema, problems, and the step to per unit."""
