//! JSON and Extended JSON values.
