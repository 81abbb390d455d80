//! What a collection is declared with, apart from its indexes.

use bytes::Bytes;
use plait_core::{Error, Limits, Result};
use plait_query::{ID_FIELD, Path, sized};
use plait_value::Value;
use serde::{Deserialize, Serialize};

use crate::validation::Validator;
use crate::{Collection, ViewDefinition};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Settings {
    partition_key: Option<String>,
    /// A JSON Schema's text.
    pub schema: Option<Bytes>,
    pub view: Option<Box<ViewDefinition>>,
}

/// As stored, in postcard. A new layout is a new variant.
#[derive(Serialize, Deserialize)]
enum Stored {
    V1(Settings),
}

impl Settings {
    pub fn decode(stored: &[u8]) -> Result<Self> {
        if stored.is_empty() {
            return Ok(Self::default());
        }
        let damaged = |_| Error::corruption("a collection's stored settings are malformed");
        let Stored::V1(settings) = postcard::from_bytes(stored).map_err(damaged)?;
        Ok(settings)
    }

    pub fn encode(self) -> Bytes {
        if self == Self::default() {
            return Bytes::new();
        }
        postcard::to_stdvec(&Stored::V1(self)).expect("settings are plain data").into()
    }

    pub fn of_view(definition: ViewDefinition) -> Self {
        Self { view: Some(definition.into()), ..Self::default() }
    }

    pub fn partition_key(&self, limits: &Limits) -> Result<Option<Path>> {
        self.partition_key.as_deref().map(|text| Path::parse(text, limits)).transpose()
    }
}

/// What is left out stays as it is.
#[derive(Debug, Default)]
pub struct Declaration {
    pub partitions: Option<u16>,
    /// `_id` means none.
    pub partition_key: Option<String>,
    /// Null removes it.
    pub schema: Option<Value>,
}

#[derive(Debug)]
pub struct Description {
    pub partitions: u16,
    pub partition_key: String,
    /// JSON.
    pub schema: Option<Bytes>,
}

impl Collection {
    /// Creates the collection if need be. A schema binds later writes, not what is stored.
    pub async fn declare(self, declaration: Declaration) -> Result<Self> {
        self.check_writable()?;
        let (mut settings, limits) = (self.settings().clone(), self.limits());
        if let Some(path) = declaration.partition_key {
            limits.check_key("the partition key", path.len())?;
            settings.partition_key = Some(path).filter(|path| path != ID_FIELD);
            settings.partition_key(limits)?;
        }
        if settings.partition_key != self.settings().partition_key && self.exists().await? {
            return Err(Error::unsupported(format!(
                "{:?} already has the partition key {}, which cannot change",
                self.name(),
                self.describe().partition_key
            )));
        }
        if let Some(schema) = declaration.schema {
            settings.schema = (schema != Value::Null).then(|| schema.to_json().into());
            if let Some(text) = &settings.schema {
                sized(usize::MAX, || Validator::of(text))?;
            }
        }
        let mut indexes = self.indexes().clone();
        indexes.configure(declaration.partitions, settings.encode()).await?;
        Self::of(indexes)
    }

    pub fn describe(&self) -> Description {
        let Settings { partition_key, schema, .. } = self.settings().clone();
        let partition_key = partition_key.unwrap_or_else(|| ID_FIELD.to_owned());
        Description { partitions: self.indexes().object().partitions(), partition_key, schema }
    }

    pub async fn exists(&self) -> Result<bool> {
        self.transaction().exists(self.indexes().object()).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_fixed() {
        let settings =
            Settings { partition_key: Some("a.b".into()), schema: Some("{}".into()), view: None };
        let stored = b"\x00\x01\x03a.b\x01\x02{}\0";
        assert_eq!(settings.clone().encode(), &stored[..]);
        assert_eq!(Settings::decode(stored).unwrap(), settings);
    }
}
