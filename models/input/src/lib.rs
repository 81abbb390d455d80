//! Reads files as people save them, as a stream and in bounded memory.
//!
//! [`Text`] turns bytes into UTF-8, whatever their compression and encoding. [`Records`] cuts that
//! text into the objects of a JSON file or the rows of a CSV file.
//!
//! Three rules hold throughout:
//!
//! - What a file marks or plainly shows is followed. What is ambiguous is refused, with the option
//!   that settles it.
//! - Everything before a fault is delivered before the fault is reported, so the result does not
//!   depend on how the bytes were cut into reads.
//! - An error about a place in the text starts with `line N`, which [`line_of`] reads back.

mod csv;
mod json;
mod options;
mod position;
mod records;
#[cfg(test)]
mod tests;
mod text;

pub use csv::Types;
pub use options::{Format, JsonDialect, ReadOptions, parse_separator};
pub use position::{at_line, line_of};
pub use records::{Record, Records};
pub use text::{Encoding, Text, error_from_io};
