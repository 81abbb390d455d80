//! The `plait` binary.

fn main() {}
