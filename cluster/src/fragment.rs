//! A model's code that runs next to the data, so that only its results cross the network.
//!
//! Every node has the same [`Fragment`]s, by name. A [`Program`] names one and carries its
//! arguments. A fragment sees only the records that it is given, and runs on a thread that may
//! block. It may be run more than once, so it has no effect but its result.

use std::borrow::Cow;
use std::fmt;

use bytes::Bytes;
use plait_core::{Error, Limits, Result, Timestamp};
use plait_storage::KeyRef;
use serde::{Deserialize, Serialize};

use crate::{Config, Entry};

/// Filters and reshapes records one by one.
pub trait Map: Send {
    /// `None` leaves the record out.
    fn map(&mut self, entry: &Entry) -> Result<Option<Bytes>>;
}

/// An [`Entry`] that is only lent, since copying it would be a tenth of a fold's time.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub key: KeyRef<'a>,
    pub value: &'a [u8],
    pub committed: Option<Timestamp>,
}

impl Record<'_> {
    pub fn to_entry(self) -> Entry {
        let (key, value) = (self.key.to_key(), Bytes::copy_from_slice(self.value));
        Entry { key, value, committed: self.committed }
    }
}

impl<'a> From<&'a Entry> for Record<'a> {
    fn from(entry: &'a Entry) -> Self {
        Self { key: entry.key.borrowed(), value: &entry.value, committed: entry.committed }
    }
}

/// Boils records down to a partial result, which the caller merges with others.
pub trait Fold: Send {
    fn add(&mut self, record: Record<'_>) -> Result<()>;
    /// Past about 4 MiB the fold is finished early, and another one takes the remaining records.
    fn size_bytes(&self) -> usize;
    fn finish(self: Box<Self>) -> Result<Bytes>;
}

/// Computes a key's next value from its present one.
pub type Rewrite = fn(code: &[u8], current: Option<&Entry>, limits: &Limits) -> Result<Bytes>;

type Load<T> = fn(code: &[u8], limits: &Limits) -> Result<Box<T>>;

#[derive(Clone, Copy)]
pub enum Loader {
    Map(Load<dyn Map>),
    Fold(Load<dyn Fold>),
    Rewrite(Rewrite),
}

#[derive(Clone, Copy)]
pub struct Fragment {
    /// Such as `document.match`. Nodes of different versions must mean the same by it.
    pub name: &'static str,
    pub loader: Loader,
}

impl Fragment {
    /// `code` is the model's own description of the work.
    pub fn program(&self, code: Bytes) -> Program {
        Program { name: self.name.into(), code }
    }
}

impl fmt::Debug for Fragment {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Program {
    name: Cow<'static, str>,
    code: Bytes,
}

impl Program {
    pub(crate) fn size_bytes(&self) -> usize {
        self.name.len() + self.code.len()
    }

    pub(crate) fn load_map(&self, config: &Config) -> Result<Box<dyn Map>> {
        match self.loader(config) {
            Some(Loader::Map(load)) => load(&self.code, &config.limits),
            _ => Err(self.unknown("map")),
        }
    }

    pub(crate) fn load_fold(&self, config: &Config) -> Result<Box<dyn Fold>> {
        match self.loader(config) {
            Some(Loader::Fold(load)) => load(&self.code, &config.limits),
            _ => Err(self.unknown("fold")),
        }
    }

    pub(crate) fn rewrite(&self, config: &Config, current: Option<&Entry>) -> Result<Bytes> {
        match self.loader(config) {
            Some(Loader::Rewrite(rewrite)) => rewrite(&self.code, current, &config.limits),
            _ => Err(self.unknown("rewrite")),
        }
    }

    fn loader(&self, config: &Config) -> Option<Loader> {
        let fragment = config.fragments.iter().find(|fragment| fragment.name == self.name)?;
        Some(fragment.loader)
    }

    fn unknown(&self, kind: &str) -> Error {
        Error::unsupported(format!(
            "a node knows no {kind} named {}: upgrade every node to the same version",
            self.name
        ))
    }
}
