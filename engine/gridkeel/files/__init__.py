"""Text, TOML, CSV and HTML files, whatever they are about."""
