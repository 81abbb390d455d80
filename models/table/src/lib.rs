//! Wide-column tables.
