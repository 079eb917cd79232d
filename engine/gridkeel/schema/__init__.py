"""The tables and keys of a site file, as data. `sitefile` turns them into a site."""
