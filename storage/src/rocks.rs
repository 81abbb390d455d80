//! What the databases of a directory share in their use of RocksDB.

use plait_core::Error;
use rocksdb::{DB, ErrorKind, LogLevel, Options, ReadOptions};

pub fn base_options(is_new: bool) -> Options {
    // Reserving whole files ahead would make a small database look large, and a small disk full.
    let mut options = Options::default()
        .get_options_from_string("allow_fallocate=false")
        .expect("the option is known to this RocksDB");
    // A directory that lost its files must not quietly start again as an empty one.
    options.create_if_missing(is_new);
    options.create_missing_column_families(is_new);
    options.set_paranoid_checks(true);
    // A whole file that goes to the disk at once would hold up the commit log's syncs.
    options.set_bytes_per_sync(1 << 20);
    options.set_log_level(LogLevel::Warn);
    options.set_keep_log_file_num(2);
    options.set_max_log_file_size(1 << 20);
    options
}

pub fn between(start: impl Into<Vec<u8>>, end: impl Into<Vec<u8>>) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_iterate_lower_bound(start);
    options.set_iterate_upper_bound(end);
    options
}

/// Of the default column family.
pub fn unflushed_bytes(database: &DB) -> u64 {
    database.property_int_value("rocksdb.cur-size-all-mem-tables").ok().flatten().unwrap_or(0)
}

pub fn failure(error: rocksdb::Error) -> Error {
    match error.kind() {
        ErrorKind::Corruption => Error::corruption(format!("a stored file is corrupt: {error}")),
        _ if error.as_ref().contains("No space left") => {
            Error::internal(format!("the disk is full: {error}"))
        }
        _ => Error::internal(format!("the disk failed: {error}")),
    }
}

/// At opening, a file that is missing or unreadable as what it should be is damage too.
pub fn open_failure(error: rocksdb::Error) -> Error {
    let text = error.as_ref();
    if error.kind() == ErrorKind::InvalidArgument || text.contains("No such file") {
        return Error::corruption(format!("a stored file is missing or corrupt: {error}"));
    }
    failure(error)
}
