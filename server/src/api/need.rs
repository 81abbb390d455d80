//! What a route asks of a request's token before its handler runs.
//!
//! A route that declares nothing is closed: one on an object's path asks for a grant on that
//! object, and any other for an administrator. The handler's transaction then checks whatever else
//! the request reaches.

use http::Uri;
use plait_cluster::{Caller, Kind, Level};
use plait_core::{Error, Result};

use super::admit::Mode;
use super::{Access, options};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Not even a token.
    Nothing,
    /// Any token. The handler checks the rest.
    Token,
    /// This level on the table of the path, or on some family of it. The table checks the rest.
    Family(Level),
    /// This level on the object of the path.
    Object(Level),
    /// Read on the object of the path, and write if the request turns out to write.
    ReadOrWrite,
    /// Admin on everything.
    Cluster,
}

impl Need {
    pub(super) fn by_default(mode: Mode, path: &str) -> Self {
        match mode {
            _ if object_in(path).is_none() => Self::Cluster,
            Mode::Fixed(Access::Read) | Mode::Export => Self::Object(Level::Read),
            Mode::Fixed(Access::Write) | Mode::Import => Self::Object(Level::Write),
            Mode::Either(_) => Self::ReadOrWrite,
            Mode::Control => Self::Cluster,
        }
    }

    pub(super) fn check(self, caller: &Caller, uri: &Uri) -> Result<()> {
        if caller.is_admin() {
            return Ok(());
        }
        let object = || {
            let found = object_in(uri.path());
            let (kind, name) = found.ok_or_else(|| Error::internal("the path names no object"))?;
            Ok((kind, options::decode(name)?))
        };
        let whole = |level| object().and_then(|(kind, name)| caller.require(kind, &name, level));
        match self {
            Self::Nothing | Self::Token => Ok(()),
            Self::Family(level) => {
                object().and_then(|(kind, name)| caller.require_part(kind, &name, level))
            }
            Self::Object(level) => whole(level),
            Self::ReadOrWrite => whole(Level::Read),
            Self::Cluster => caller.require_admin(),
        }
    }

    /// For the OpenAPI document's `x-plait-needs`.
    pub(super) fn name(self) -> String {
        match self {
            Self::Nothing => "nothing".into(),
            Self::Token => "token".into(),
            Self::Family(level) | Self::Object(level) => level.to_string(),
            Self::ReadOrWrite => Level::Read.to_string(),
            Self::Cluster => "cluster".into(),
        }
    }
}

/// The kind, and the name as it is in the path.
fn object_in(path: &str) -> Option<(Kind, &str)> {
    let mut segments = path.strip_prefix("/v1/")?.split('/');
    let kind = match segments.next()? {
        "collections" => b'c',
        "tables" => b't',
        "graphs" => b'g',
        "rdf" => b'r',
        _ => return None,
    };
    Some((Kind(kind), segments.next()?))
}
