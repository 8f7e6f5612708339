"""One reader for each family of formats. Each gives the wanted columns as they are stored."""
