//! Declaring a table. It touches only the catalog, whatever the table's size and replication.

use std::collections::BTreeMap;

use plait_cluster::{Kind, Object, Transaction};
use plait_core::{Error, Result};

use crate::Family;
use crate::schema::{Schema, check_name};

pub const KIND: Kind = Kind(b't');

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replication {
    Consensus,
    Leaderless,
}

/// What is left out stays as it is.
#[derive(Clone, Debug, Default)]
pub struct Alteration {
    /// `None` drops the family.
    pub families: BTreeMap<String, Option<Family>>,
    pub replication: Option<Replication>,
    pub partitions: Option<u16>,
}

/// A table's settings, as one transaction sees them.
pub struct Definition {
    pub(crate) transaction: Transaction,
    pub(crate) object: Object,
    pub(crate) schema: Schema,
}

impl Definition {
    pub async fn open(transaction: &Transaction, name: &str) -> Result<Self> {
        let object = transaction.object(KIND, name).await?;
        Ok(Self {
            transaction: transaction.clone(),
            schema: Schema::decode(object.schema())?,
            object,
        })
    }

    pub async fn exists(&self) -> Result<bool> {
        self.transaction.exists(&self.object).await
    }

    /// Creates the table if need be.
    pub async fn alter(mut self, alteration: Alteration) -> Result<Self> {
        let Alteration { families, replication, partitions } = alteration;
        let exists = self.exists().await?;
        let replication = replication.unwrap_or(self.replication());
        if exists && replication != self.replication() {
            return Err(Error::unsupported(format!(
                "the replication of {:?} cannot change between consensus and leaderless: export \
                 it, and import the file into a new table",
                self.object.name()
            )));
        }
        for (name, family) in families {
            check_name("the family's name", &name, self.transaction.limits())?;
            match family {
                Some(family) => self.schema.declare(name, family, exists)?,
                None => self.schema.drop_family(name)?,
            }
        }
        let (transaction, schema) = (&self.transaction, self.schema.encode());
        transaction.limits().check_value("the table's declaration", schema.len())?;
        self.object = match replication {
            Replication::Consensus => transaction.define(&self.object, partitions, schema).await?,
            Replication::Leaderless => {
                transaction.define_leaderless(&self.object, partitions, schema).await?
            }
        };
        Ok(self)
    }

    /// The declared families, by name.
    pub fn families(&self) -> impl Iterator<Item = (&str, Family)> {
        self.schema.families()
    }

    pub fn replication(&self) -> Replication {
        if self.object.is_leaderless() { Replication::Leaderless } else { Replication::Consensus }
    }

    pub fn partitions(&self) -> u16 {
        self.object.partitions()
    }
}
