"""Text, JSON, XML, tables and pickles, before they mean anything."""
