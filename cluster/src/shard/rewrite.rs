//! Turns a commit's rewrites into plain writes, from the newest values.

use std::sync::Arc;

use plait_core::{Result, Timestamp};
use plait_storage::Store;

use super::command::{Mutation, Writes};
use super::{Footprint, Outcome, Refusal, Reign, Replica};
use crate::Entry;
use crate::local::Local;
use crate::tasks::blocking_if;

const FEW_REWRITES: usize = 16;

impl Replica {
    /// Call with the footprint latched and checked, so that the values cannot change.
    pub(super) async fn final_writes(
        &self,
        local: &Arc<Local>,
        reign: Reign,
        footprint: &Arc<Footprint>,
    ) -> Outcome<Writes> {
        if footprint.rewrites.is_empty() {
            return Ok(footprint.writes.clone());
        }
        let is_large = footprint.rewrites.len() > FEW_REWRITES;
        let (state, local, footprint) = (self.state.clone(), local.clone(), footprint.clone());
        let rewrite = move || Ok(state.read(|store| rewrite(&local, store, &footprint)));
        let writes = blocking_if(is_large, rewrite).await?;
        // A refusal goes through no log, and a deposed primary would base it on an old value.
        if matches!(writes, Err(Refusal::Failed(_))) {
            self.confirm_still(reign).await?;
        }
        writes
    }
}

fn rewrite(local: &Local, store: &Store, footprint: &Footprint) -> Result<Writes> {
    let mut writes = Vec::clone(&footprint.writes);
    for write in &mut writes {
        let Some(programs) = footprint.rewrites.get(&write.key) else { continue };
        let newest = store.get(&write.key, Timestamp::MAX)?;
        let mut current = newest.map(|version| Entry::stored(write.key.clone(), version));
        for program in programs {
            write.mutation = Mutation::Put(program.rewrite(&local.config, current.as_ref())?);
            current = Entry::own(&write.key, &write.mutation);
        }
    }
    Ok(Arc::new(writes))
}
