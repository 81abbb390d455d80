//! Splits of shards: by hand, and when they happen by themselves.

use http::Method;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::retry::Effect;
use crate::{Client, Result};

/// When the cluster's shards split by themselves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Splitting {
    /// Shards split so that there are more of them than nodes.
    pub on_join: bool,
    /// A shard splits when it holds more than `max_shard_bytes`.
    pub on_size: bool,
    pub max_shard_bytes: u64,
}

/// A change to [`Splitting`]. What is `None` stays as it is.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
#[must_use]
pub struct SplittingChange {
    pub on_join: Option<bool>,
    pub on_size: Option<bool>,
    pub max_shard_bytes: Option<u64>,
}

impl SplittingChange {
    pub fn on_join(self, on_join: bool) -> Self {
        Self { on_join: Some(on_join), ..self }
    }

    pub fn on_size(self, on_size: bool) -> Self {
        Self { on_size: Some(on_size), ..self }
    }

    pub fn max_shard_bytes(self, max_shard_bytes: u64) -> Self {
        Self { max_shard_bytes: Some(max_shard_bytes), ..self }
    }
}

impl Client {
    /// Splits a shard at a position of the ring, or near its middle, and returns the id of the new
    /// one. Only with a position is it repeated after an unknown outcome.
    pub async fn split_shard(&self, shard: u32, at: Option<u32>) -> Result<u32> {
        #[derive(Deserialize)]
        struct Done {
            id: u32,
        }
        let path = ["cluster", "shards", &shard.to_string(), "split"];
        let mut request = self.without_read_options().request(Method::POST, &path);
        request.effect = if at.is_some() { Effect::Read } else { Effect::Unkeyed };
        Ok(request.json(&json!({"at": at})).send().await?.json::<Done>()?.id)
    }

    pub async fn splitting(&self) -> Result<Splitting> {
        let request = self.without_read_options().request(Method::GET, &["cluster", "splitting"]);
        request.send().await?.json()
    }

    /// Returns what then holds.
    pub async fn change_splitting(&self, change: SplittingChange) -> Result<Splitting> {
        let request = self.without_read_options().request(Method::PATCH, &["cluster", "splitting"]);
        request.json(&change).send().await?.json()
    }
}
