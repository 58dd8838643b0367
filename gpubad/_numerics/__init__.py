"""Array mathematics, written once against the Array API."""
