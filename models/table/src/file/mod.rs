//! Tables as files.
//!
//! An import takes flat records, whose fields become the columns of one family. It also knows the
//! two forms that an export writes, and reads them back as they were: `{"key", "cells"}` in JSON,
//! and in CSV a header that spells out the same paths, `key,cells.FAMILY.COLUMN,...`.

mod csv;
mod export;
mod import;

pub use export::{Export, ExportFormat};
pub use import::read_file;

/// The names that an export gives the row key and the cells.
const KEY: &str = "key";
const CELLS: &str = "cells";
