//! Turns the text of a Cypher statement into a syntax tree.
//!
//! The parser is our own, by recursive descent and precedence climbing. The `open-cypher` crate has
//! no schema commands and no bound on the depth of its trees, and its generated parser is 133,000
//! lines to compile.
//!
//! Two invariants protect whoever walks a tree:
//!
//! - Its height is proportional to `max_nesting`. A run of one precedence, such as `a + b - c`, is
//!   one node with many operands, so its length adds no height.
//! - Parsing never backtracks, so it takes linear time. Where the grammar is ambiguous, the parser
//!   looks past a bracket to its partner, which the lexer has found.

pub mod ast;
mod fault;
mod lex;
mod parse;
mod script;
#[cfg(test)]
mod tests;

pub use fault::{Class, Place, Position, Reason};
pub use parse::parse;
pub use script::{ScriptStatement, Splitter};
