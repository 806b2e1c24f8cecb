"""One module per method: a `Panel` goes in and a frozen result comes out."""
