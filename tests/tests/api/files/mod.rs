//! Imports and exports: the pipeline that all models share, seen through tables.

mod command_line;
mod exports;
mod imports;
mod interruptions;

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

fn gzip(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes.as_ref()).unwrap();
    encoder.finish().unwrap()
}

/// CSV rows with the keys that [`keys`] gives and a text of `size_bytes`, under the header.
fn csv(rows: usize, size_bytes: usize) -> String {
    let text = "x".repeat(size_bytes);
    keys(rows).iter().fold("key,text\n".to_owned(), |file, key| file + key + "," + &text + "\n")
}

fn keys(rows: usize) -> Vec<String> {
    (0..rows).map(|row| format!("r{row:05}")).collect()
}
