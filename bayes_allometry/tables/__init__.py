"""From users' files to clean tables: text, units, species names, inventories and FIADB."""
