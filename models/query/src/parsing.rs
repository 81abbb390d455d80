//! What the parsers of filters, projections, updates and expressions share.

use std::collections::{BTreeSet, HashMap};

use plait_core::{Error, Limits, Result};
use plait_value::{Parser, Value};

use crate::effort::blocking;
use crate::pattern::Pattern;
use crate::{Context, Fields};

pub(crate) struct Parsing<'a> {
    pub context: &'a Context,
    /// The variables of the enclosing `$let` and its kin, innermost last, each with its place.
    pub frames: Vec<HashMap<String, usize>>,
    /// The top-level fields that are read; `None` for all.
    read: Option<BTreeSet<String>>,
    held_bytes: usize,
}

impl<'a> Parsing<'a> {
    pub fn new(context: &'a Context) -> Self {
        Self { context, frames: Vec::new(), read: Some(BTreeSet::new()), held_bytes: 0 }
    }

    pub fn limits(&self) -> &'a Limits {
        self.context.limits()
    }

    pub fn reads(&mut self, name: &str) {
        if let Some(read) = self.read.as_mut().filter(|read| !read.contains(name)) {
            read.insert(name.to_owned());
        }
    }

    pub fn reads_all(&mut self) {
        self.read = None;
    }

    /// The fields read since the last call.
    pub fn take_fields(&mut self) -> Fields {
        match self.read.replace(BTreeSet::new()) {
            Some(names) => Fields::of(names.iter().map(String::as_str)),
            None => Fields::all(),
        }
    }

    /// Counts the parts that take far more memory than their text.
    pub fn reserve(&mut self, size_bytes: usize) -> Result<()> {
        self.held_bytes += size_bytes;
        self.limits().check_query_memory(self.held_bytes)
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    pub fn pattern(&mut self, source: &str, options: &str) -> Result<Pattern> {
        const FEW_PATTERNS_BYTES: usize = 1024 * 1024;
        self.context.check_deadline()?;
        let compile = || Pattern::compile(source, options);
        let pattern =
            if self.held_bytes < FEW_PATTERNS_BYTES { compile() } else { blocking(compile) }?;
        self.reserve(pattern.memory_bytes())?;
        Ok(pattern)
    }
}

pub(crate) fn takes(operator: &str, what: &str) -> Error {
    Error::bad_request(format!("{operator} takes {what}"))
}

/// A part of a query travels to other nodes as the JSON that it was parsed from.
pub(crate) fn read_shipment(bytes: &[u8]) -> Result<Value> {
    Parser::stored().parse(bytes).map_err(|_| damaged_shipment())
}

pub(crate) fn damaged_shipment() -> Error {
    Error::internal("a query arrived malformed from another node")
}
