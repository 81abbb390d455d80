//! The parts of a command after its first word: words, and JSON that is passed on as written.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use serde_json::value::RawValue;

pub type Json = Box<RawValue>;
pub type Members = BTreeMap<String, Json>;

pub struct Arguments<'a>(pub &'a str);

impl Arguments<'_> {
    pub fn is_empty(&self) -> bool {
        self.0.trim_start().is_empty()
    }

    /// Up to the next space, or a JSON string.
    pub fn word(&mut self, what: &str) -> Result<String> {
        let text = self.0.trim_start();
        if text.starts_with('"') {
            return Ok(serde_json::from_str(self.json(what)?.get())?);
        }
        let (word, rest) = text.split_at(text.find(char::is_whitespace).unwrap_or(text.len()));
        ensure!(!word.is_empty(), "{what} is missing: see help");
        self.0 = rest;
        Ok(word.into())
    }

    pub fn json(&mut self, what: &str) -> Result<Json> {
        let mut values = serde_json::Deserializer::from_str(self.0).into_iter::<Json>();
        let Some(value) = values.next() else { bail!("{what} is missing: see help") };
        self.0 = &self.0[values.byte_offset()..];
        value.with_context(|| format!("{what} is not JSON"))
    }

    /// `{}` if nothing is left.
    pub fn optional_json(&mut self, what: &str) -> Result<Json> {
        if self.is_empty() { Arguments("{}").json(what) } else { self.json(what) }
    }

    /// The last argument, which may be left out, with `given` added.
    pub fn options<const N: usize>(mut self, given: [(&str, Json); N]) -> Result<Members> {
        let options = self.optional_json("the object of options")?;
        self.end()?;
        let mut members: Members =
            serde_json::from_str(options.get()).context("the options are not an object")?;
        for (name, value) in given {
            ensure!(members.insert(name.into(), value).is_none(), "{name} is given twice");
        }
        Ok(members)
    }

    /// Called before anything is sent, so that a command with a part too many does nothing.
    pub fn end(self) -> Result<()> {
        ensure!(self.is_empty(), "{:.40} is more than the command takes", self.0.trim());
        Ok(())
    }
}
