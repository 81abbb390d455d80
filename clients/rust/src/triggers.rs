//! Triggers on collections and tables.
//!
//! ```no_run
//! # use plait_client::triggers::{Event, Trigger};
//! # use serde_json::json;
//! # async fn example(orders: plait_client::documents::Collection) -> plait_client::Result<()> {
//! let trigger = Trigger::before([Event::Insert, Event::Update])
//!     .condition(json!({"new.total": {"$lt": 0}}))
//!     .action(json!({"reject": "a total is never negative"}));
//! orders.triggers().define("positive", &trigger).await
//! # }
//! ```

use http::Method;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::{Database, Request, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum When {
    Before,
    After,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Event {
    Insert,
    Update,
    Delete,
}

/// What a trigger is defined with. It needs at least one action.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[must_use]
pub struct Trigger {
    pub when: When,
    #[serde(rename = "event", deserialize_with = "one_or_more")]
    pub events: Vec<Event>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub condition: Option<Value>,
    #[serde(rename = "action", deserialize_with = "one_or_more")]
    pub actions: Vec<Value>,
}

fn one_or_more<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    input: D,
) -> Result<Vec<T>, D::Error> {
    let value = Value::deserialize(input)?;
    let list = if value.is_array() { value } else { Value::Array(vec![value]) };
    serde_json::from_value(list).map_err(serde::de::Error::custom)
}

impl Trigger {
    pub fn before(events: impl IntoIterator<Item = Event>) -> Self {
        let events = events.into_iter().collect();
        Self { when: When::Before, events, condition: None, actions: Vec::new() }
    }

    pub fn after(events: impl IntoIterator<Item = Event>) -> Self {
        Self { when: When::After, ..Self::before(events) }
    }

    /// A filter on `{"operation", "key", "old", "new"}`.
    pub fn condition(self, filter: Value) -> Self {
        Self { condition: Some(filter), ..self }
    }

    /// Adds an action after those before.
    pub fn action(mut self, action: Value) -> Self {
        self.actions.push(action);
        self
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub struct NamedTrigger {
    pub name: String,
    #[serde(flatten)]
    pub trigger: Trigger,
}

/// The triggers of one collection or table. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Triggers {
    pub(crate) database: Database,
    pub(crate) model: &'static str,
    pub(crate) owner: String,
}

impl Triggers {
    /// Creates or replaces a trigger.
    pub async fn define(&self, name: &str, trigger: &Trigger) -> Result<()> {
        self.request(Method::PUT, name).json(trigger).send().await.map(drop)
    }

    pub async fn get(&self, name: &str) -> Result<Option<Trigger>> {
        self.request(Method::GET, name).send_optional().await?.map(|reply| reply.json()).transpose()
    }

    /// In the byte order of their names, which is the order in which they fire.
    pub async fn list(&self) -> Result<Vec<NamedTrigger>> {
        #[derive(Deserialize)]
        struct Listed {
            triggers: Vec<NamedTrigger>,
        }
        let request = self.database.request(Method::GET, &[self.model, &self.owner, "triggers"]);
        Ok(request.send().await?.json::<Listed>()?.triggers)
    }

    /// Returns whether there was such a trigger.
    pub async fn remove(&self, name: &str) -> Result<bool> {
        Ok(self.request(Method::DELETE, name).send_optional().await?.is_some())
    }

    fn request(&self, method: Method, name: &str) -> Request {
        self.database.request(method, &[self.model, &self.owner, "triggers", name])
    }
}
