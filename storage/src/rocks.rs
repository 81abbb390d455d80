//! What the databases of a directory share in their use of RocksDB.

use plait_core::Error;
use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, DB, ErrorKind, LogLevel, Options, ReadOptions,
};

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

/// Indexes and filters count against the cache, which keeps memory flat as the data grows.
///
/// They are cut into small blocks. A file of many short keys has a filter of megabytes, which one
/// part of the cache cannot keep, and every lookup would read it again.
pub fn cached_table(cache: &Cache) -> BlockBasedOptions {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(cache);
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_partition_filters(true);
    table.set_pin_top_level_index_and_filter(true);
    table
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
