//! JSON and Extended JSON values: reading, writing and ordering them.
//!
//! A value is kept exactly or refused. Fields keep their order and no object has a name twice.
//! Integers have 64 bits, a double stays a double (`1.0` is not `1`), and reading what was written
//! gives the same value, so a value's text is also fit to store.
//!
//! The parser is our own because general ones round large integers to doubles without a word and
//! cannot say where in the text an Extended JSON value is wrong.

mod decimal;
mod extended;
mod order;
mod parse;
#[cfg(test)]
mod tests;
mod value;
mod write;

pub use decimal::Decimal;
pub use extended::is_type_marker;
pub use parse::Parser;
pub use value::{Binary, Object, ObjectId, Regex, Value, is_same_name};
pub use write::write_string;
