//! Tokens and their grants. Every call here needs a token with admin on everything.

use std::fmt;
use std::str::FromStr;

use http::Method;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Database, Error, Model, Page, Pages, Result};

const LEVELS: [(Level, &str); 3] =
    [(Level::Read, "read"), (Level::Write, "write"), (Level::Admin, "admin")];
const MODELS: [(Option<Model>, &str); 5] = [
    (None, "*"),
    (Some(Model::Collection), "collection"),
    (Some(Model::Table), "table"),
    (Some(Model::Graph), "graph"),
    (Some(Model::Rdf), "rdf"),
];
/// What has a meaning in the text of a grant, or between two grants.
const RESERVED: &AsciiSet = &CONTROLS.add(b'/').add(b'*').add(b'%').add(b' ');

/// Each includes the ones before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Level {
    Read,
    Write,
    /// Declaring, indexing and dropping.
    Admin,
}

/// A level on some names. As text it is `LEVEL:MODEL/NAME`, with `*` for any model or the rest of
/// a name, and `/FAMILY` after a table. Names are percent-encoded where need be.
///
/// ```
/// use plait_client::Model;
/// use plait_client::tokens::{Grant, Level};
///
/// let grant = Grant::prefix(Level::Read, "hr_").model(Model::Table).family("info");
/// assert_eq!("read:table/hr_*/info".parse::<Grant>().unwrap(), grant);
/// assert_eq!(Grant::prefix(Level::Admin, "").to_string(), "admin:*");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Grant {
    pub level: Level,
    /// `None` for every model.
    pub model: Option<Model>,
    pub name: Option<String>,
    /// In place of a name.
    pub prefix: Option<String>,
    pub family: Option<String>,
}

impl Grant {
    /// On the objects of this name.
    pub fn name(level: Level, name: impl Into<String>) -> Self {
        Self { level, model: None, name: Some(name.into()), prefix: None, family: None }
    }

    /// On the objects whose names start with this, which may be empty.
    pub fn prefix(level: Level, prefix: impl Into<String>) -> Self {
        Self { level, model: None, name: None, prefix: Some(prefix.into()), family: None }
    }

    pub fn model(self, model: Model) -> Self {
        Self { model: Some(model), ..self }
    }

    /// Only on this column family, and so only on tables.
    pub fn family(self, family: impl Into<String>) -> Self {
        Self { family: Some(family.into()), ..self.model(Model::Table) }
    }

    fn parse(text: &str) -> Option<Self> {
        fn named<T: Copy>(known: &[(T, &str)], word: &str) -> Option<T> {
            known.iter().find(|pair| pair.1 == word).map(|pair| pair.0)
        }
        let decode = |text: &str| {
            let decoded = percent_decode_str(text).decode_utf8().ok();
            decoded.filter(|_| !text.contains('*')).map(String::from)
        };
        let (level, rest) = text.split_once(':')?;
        let (model, names, family) = match rest.split('/').collect::<Vec<_>>()[..] {
            ["*"] => ("*", "*", None),
            [model, names] => (model, names, None),
            ["table", names, family] => ("table", names, Some(decode(family)?)),
            _ => return None,
        };
        let grant = match names.strip_suffix('*') {
            Some(prefix) => Self::prefix(named(&LEVELS, level)?, decode(prefix)?),
            None => Self::name(named(&LEVELS, level)?, decode(names)?),
        };
        Some(Self { model: named(&MODELS, model)?, family, ..grant })
    }
}

impl FromStr for Grant {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text).ok_or_else(|| {
            Error::bad_request(
                "a grant is LEVEL:MODEL/NAME, as in read:collection/people, write:*/app_* or \
                 read:table/people/info",
            )
        })
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let level = LEVELS.iter().find(|pair| pair.0 == self.level).map_or("?", |pair| pair.1);
        let model = MODELS.iter().find(|pair| pair.0 == self.model).map_or("?", |pair| pair.1);
        write!(formatter, "{level}:{model}")?;
        if self.model.is_none() && self.prefix.as_deref() == Some("") {
            return Ok(());
        }
        for (text, end) in [(&self.name, ""), (&self.prefix, "*"), (&self.family, "")] {
            if let Some(text) = text {
                write!(formatter, "/{}{end}", utf8_percent_encode(text, RESERVED))?;
            }
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct Token {
    pub name: String,
    pub grants: Vec<Grant>,
}

/// What requests send. `Debug` does not show it.
#[derive(Clone, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<Secret> for String {
    fn from(secret: Secret) -> Self {
        secret.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Secret(..)")
    }
}

#[derive(Deserialize)]
struct Issued {
    secret: Secret,
}

#[derive(Deserialize)]
struct Listing {
    tokens: Vec<Token>,
    cursor: Option<String>,
}

impl Database {
    /// The server keeps no copy of the secret, so a lost reply cannot be repeated. After
    /// `OutcomeUnknown`, revoke the token and create it again.
    pub async fn create_token(&self, name: &str, grants: &[Grant]) -> Result<Secret> {
        let body = json!({ "name": name, "grants": grants });
        let reply = self.request(Method::POST, &["tokens"]).json(&body).unkeyed().send().await?;
        Ok(reply.json::<Issued>()?.secret)
    }

    /// Replaces its grants.
    pub async fn change_token(&self, name: &str, grants: &[Grant]) -> Result<()> {
        let request = self.request(Method::PUT, &["tokens", name]);
        request.json(&json!({ "grants": grants })).send().await.map(drop)
    }

    /// Returns whether it existed.
    pub async fn revoke_token(&self, name: &str) -> Result<bool> {
        Ok(self.request(Method::DELETE, &["tokens", name]).send_optional().await?.is_some())
    }

    pub async fn token(&self, name: &str) -> Result<Option<Token>> {
        let reply = self.request(Method::GET, &["tokens", name]).send_optional().await?;
        reply.map(|reply| reply.json()).transpose()
    }

    /// In the byte order of their names.
    pub fn tokens(&self) -> Pages<Token> {
        let database = self.clone();
        Pages::new(move |cursor| {
            let request = database.request(Method::GET, &["tokens"]);
            async {
                let reply = request.optional_query("cursor", cursor).send().await?;
                let Listing { tokens, cursor } = reply.json()?;
                Ok(Page::new(tokens, cursor))
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_survives_the_text_of_a_grant() {
        let pieces = ["a", "*", "/", "%", "%41", ":", " ", "\n", "ü"];
        for name in pieces.iter().flat_map(|first| pieces.map(|second| format!("{first}{second}")))
        {
            for grant in [
                Grant::name(Level::Read, &name),
                Grant::prefix(Level::Admin, &name).model(Model::Rdf),
                Grant::prefix(Level::Write, "").family(&name),
            ] {
                assert_eq!(grant.to_string().parse::<Grant>().unwrap(), grant);
            }
        }
        for text in ["", "read", "read:table", "all:*", "read:docs/a", "read:*/a*b", "read:*/a/f"] {
            assert!(text.parse::<Grant>().is_err(), "{text}");
        }
    }
}
