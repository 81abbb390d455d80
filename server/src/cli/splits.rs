//! `plait cluster split` and `plait cluster splitting`.

use anyhow::Result;
use plait_client::{Splitting, SplittingChange};

use super::Remote;

#[derive(clap::Args)]
pub struct Split {
    /// Its id, as `plait status` shows it
    shard: u32,
    /// The position of the ring at which the new shard begins [default: near the middle]
    #[arg(long, value_name = "POSITION")]
    at: Option<u32>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
pub struct Policy {
    /// Split as nodes join
    #[arg(long, value_name = "BOOL")]
    on_join: Option<bool>,
    /// Split a shard that holds more than --max-shard-bytes
    #[arg(long, value_name = "BOOL")]
    on_size: Option<bool>,
    /// The size on disk past which a shard splits
    #[arg(long, value_name = "BYTES")]
    max_shard_bytes: Option<u64>,
    #[command(flatten)]
    remote: Remote,
}

pub async fn split(Split { shard, at, remote }: Split) -> Result<String> {
    let new = remote.client()?.split_shard(shard, at).await?;
    Ok(format!("Shard {new} has split off from shard {shard}."))
}

pub async fn splitting(policy: Policy) -> Result<String> {
    let client = policy.remote.client()?;
    let mut change = SplittingChange::default();
    (change.on_join, change.on_size) = (policy.on_join, policy.on_size);
    change.max_shard_bytes = policy.max_shard_bytes;
    let Splitting { on_join, on_size, max_shard_bytes, .. } = match change {
        SplittingChange { on_join: None, on_size: None, max_shard_bytes: None, .. } => {
            client.splitting().await?
        }
        _ => client.change_splitting(change).await?,
    };
    Ok(format!("on_join: {on_join}\non_size: {on_size}\nmax_shard_bytes: {max_shard_bytes}"))
}
