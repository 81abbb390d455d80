//! RDF files, read and written as streams.
//!
//! The grammars are those of `oxrdfio`. Its parsers trust their input, so each gets the text through
//! a guard (`turtle`, `xml`, `json`) that bounds nesting and whatever the parser would hold at once.

mod format;
mod json;
mod read;
#[cfg(test)]
mod tests;
mod turtle;
mod write;
mod xml;

pub use format::Format;
pub use read::{ReadOptions, Reader};
pub use write::Writer;
pub(crate) use write::escape_for_xml;
