//! Goes on after the permanent loss of a majority, with what the surviving nodes hold.
//!
//! 1. Every survivor gives a [`Survey`]. The lost nodes must not answer, and all others must.
//! 2. The survivors adopt a topology without the lost nodes, and shut them out from then on.
//! 3. In each group that has no majority, the replica with the latest log becomes the only voter.
//!    With no replica left, an empty one does. The usual moves then restore the other copies.
//!
//! The meta group's forced entry also stores that topology, and raises the oracle's bound: the
//! survivor may have missed the last one, and no timestamp may be handed out twice.
//!
//! A shard that a split is yet to bring forth inherits the lost voters, and is revived in a later round.
//!
//! Each step is durable and decided from a fresh survey, so after a crash it can be run again.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use plait_core::{Error, Result, Timestamp};
use plait_storage::{Position, ShardId, Span};
use serde::de::DeserializeOwned;

use super::roster::list;
use super::survey::{Remains, Survey};
use super::{NodeId, Topology, changes};
use crate::codec::{decode, encode};
use crate::local::Local;
use crate::net::Lane;
use crate::service::{self, Request};
use crate::shard::{Command, Mutation, Write};
use crate::tasks;

const PATIENCE: Duration = Duration::from_secs(10);
const ROUND_PAUSE: Duration = Duration::from_millis(500);
/// Well above how far an oracle's bound runs ahead of its clock, or of what others have seen.
const BOUND_MARGIN: Duration = Duration::from_secs(10);
/// The lost meta group may have given out ids and epochs that no survivor has heard of.
const IDS_SKIPPED: u64 = 100;
const EPOCHS_SKIPPED: u64 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Recovery {
    pub survivors: Vec<NodeId>,
    /// The groups that have lost their majority. All others have lost nothing.
    pub revivals: Vec<Revival>,
    /// Shards whose leaderless records have lost theirs.
    pub leaderless: Vec<ShardId>,
    /// Prepared on a survivor, and decided in a group that has lost its majority.
    pub transactions_in_doubt: usize,
}

#[derive(Clone, Debug)]
pub struct Revival {
    pub shard: ShardId,
    /// The node whose replica it goes on from. With none, it starts empty.
    pub source: Option<NodeId>,
    /// No commit through this is lost.
    pub complete_through: Option<Timestamp>,
    term: u64,
    /// The splits that the source has not applied, and whose entries may be lost.
    cuts: Vec<Position>,
    /// Its data is still inside a replica of the shard that it was split from.
    is_unborn: bool,
}

impl Recovery {
    /// What may have been lost, for the operator.
    pub fn warnings(&self) -> Vec<String> {
        let (meta, shards): (Vec<&Revival>, Vec<_>) =
            self.revivals.iter().partition(|revival| revival.shard == ShardId::META);
        let empty = shards.iter().filter(|revival| revival.source.is_none()).count();
        let (behind, in_doubt) = (shards.len() - empty, self.transactions_in_doubt);
        let warnings = [
            (empty > 0).then(|| format!(
                "Shards with no replica left: {empty}. ALL of their data is lost, which is a part \
                 of every collection, table, graph and index."
            )),
            (behind > 0).then(|| format!(
                "Shards that go on from a minority: {behind}. Acknowledged commits after the \
                 timestamp through which each is complete may be lost."
            )),
            (!meta.is_empty()).then(|| format!(
                "The meta group goes on from a minority. The latest changes to the catalog, the \
                 tokens and the members may be lost. Timestamps jump ahead by {BOUND_MARGIN:?}."
            )),
            (!self.revivals.is_empty()).then(|| {
                "A transaction across shards may be left in part, so that indexes, edges and \
                 triples disagree. Check the data, and rebuild the indexes."
                    .into()
            }),
            (in_doubt > 0).then(|| format!(
                "Transactions in doubt: {in_doubt}. Each is rolled back unless its decision has \
                 survived, even if it was acknowledged."
            )),
            Some(match self.leaderless.len() {
                0 => "Leaderless tables lose the writes at `one` that only lost nodes had.".into(),
                count => format!(
                    "Leaderless tables lose the writes that only lost nodes had. Shards in which \
                     that can be a write at `quorum`: {count}."
                ),
            }),
        ];
        warnings.into_iter().flatten().collect()
    }
}

type Surveys = BTreeMap<NodeId, Survey>;

pub async fn recover(
    local: Arc<Local>,
    lost: BTreeSet<NodeId>,
    is_confirmed: bool,
) -> Result<Recovery> {
    let (mut newest, mut surveys) = survey_survivors(&local, &lost).await?;
    let report = assess(&newest, &surveys)?;
    if !is_confirmed {
        return Ok(report);
    }
    tracing::warn!("going on without nodes {}: {report:?}", list(&lost));
    let rounds = async {
        let give_up = tasks::within(3 * PATIENCE);
        loop {
            let recovery = assess(&newest, &surveys)?;
            let is_splitting = newest.placements.iter().any(|placement| !placement.cuts.is_empty())
                || recovery.revivals.iter().any(|revival| revival.is_unborn);
            carry_out(&local, &lost, newest, &surveys, &recovery).await?;
            if !is_splitting {
                return Ok(());
            }
            if Instant::now() > give_up {
                return Err(Error::unavailable("a shard is still splitting"));
            }
            tokio::time::sleep(ROUND_PAUSE).await;
            (newest, surveys) = survey_survivors(&local, &lost).await?;
        }
    };
    rounds.await.map_err(|error| {
        Error::outcome_unknown(format!("the recovery was cut short, so run it again: {error}"))
    })?;
    Ok(report)
}

async fn carry_out(
    local: &Arc<Local>,
    lost: &BTreeSet<NodeId>,
    newest: Topology,
    surveys: &Surveys,
    recovery: &Recovery,
) -> Result<()> {
    let abandon = |topology: &mut Topology| {
        topology.abandon(lost);
        keep_sources(topology, recovery);
    };
    let (topology, meta_commands) =
        if recovery.revivals.iter().any(|group| group.shard == ShardId::META) {
            let mut topology = newest;
            topology.epoch += EPOCHS_SKIPPED;
            topology.next_node.0 += IDS_SKIPPED;
            abandon(&mut topology);
            topology.epoch += 1;
            let commands = restart_meta(&topology, surveys);
            (topology, commands)
        } else {
            (changes::change(local, tasks::within(PATIENCE), &abandon).await?.0, Bytes::new())
        };

    let topology = &topology;
    let host = |&node| async move {
        let hosts = call::<bool>(local, node, Request::Host(topology.clone())).await?;
        hosts.then_some(()).ok_or_else(|| Error::unavailable(format!("node {node} cannot write")))
    };
    let revive = |revival: &Revival| {
        let Revival { shard, source, term, .. } = *revival;
        let commands = match &revival.cuts[..] {
            _ if shard == ShardId::META => meta_commands.clone(),
            [] => Bytes::new(),
            cuts => encode(&Command::Split { cuts: cuts.to_vec() }).into(),
        };
        let node = source.or(topology.placement(shard).map(|placement| placement.preferred));
        async move {
            let node = node.ok_or_else(|| Error::unavailable(format!("{shard} has changed")))?;
            call::<Result<()>>(local, node, Request::Usurp { shard, term, commands }).await?
        }
    };
    try_join_all(surveys.keys().map(host)).await?;
    let due = recovery.revivals.iter().filter(|revival| !revival.is_unborn);
    join_all(due.map(revive)).await.into_iter().collect()
}

pub async fn usurp(local: &Local, shard: ShardId, term: u64, commands: Bytes) -> Result<()> {
    let replica = local.replica(shard);
    let replica =
        replica.ok_or_else(|| Error::unavailable(format!("{shard} is not hosted yet")))?;
    tracing::warn!("this node's replica of {shard} goes on alone");
    replica.group.usurp(term, commands).await
}

/// Also returns the newest topology that any of them has.
async fn survey_survivors(
    local: &Arc<Local>,
    lost: &BTreeSet<NodeId>,
) -> Result<(Topology, Surveys)> {
    loop {
        let topology = local.topology();
        check_lost(&topology, lost, &changes::find_down(local).await)?;
        let survivors = topology.members.keys().filter(|node| !lost.contains(node));
        let surveys = try_join_all(survivors.map(|&node| async move {
            Ok::<_, Error>((node, call::<Result<Survey>>(local, node, Request::Survey).await??))
        }));
        let surveys: Surveys = surveys.await?.into_iter().collect();
        let newest =
            surveys.values().map(|survey| &survey.topology).max_by_key(|known| known.epoch);
        let newest = newest.unwrap_or(&topology).clone();
        if newest.members.keys().eq(topology.members.keys()) {
            return Ok((newest, surveys));
        }
        if newest.is_removed(local.id) {
            return Err(Error::constraint_violated("this node has been removed: ask another"));
        }
        super::adopt(local, newest).await?;
    }
}

fn check_lost(topology: &Topology, lost: &BTreeSet<NodeId>, down: &BTreeSet<NodeId>) -> Result<()> {
    if lost.is_empty() {
        return Err(Error::bad_request("lost must name the nodes that are gone for good"));
    }
    if let Some(node) =
        lost.iter().find(|node| !(NodeId::FOUNDER..topology.next_node).contains(node))
    {
        return Err(Error::not_found(format!("there is no node {node}")));
    }
    if let Some(node) = lost.difference(down).find(|node| topology.members.contains_key(node)) {
        return Err(Error::constraint_violated(format!("node {node} is not lost: it answers")));
    }
    match down - lost {
        silent if silent.is_empty() => Ok(()),
        silent => Err(Error::constraint_violated(format!(
            "every node must either answer or be named as lost, and these are neither: {}",
            list(&silent)
        ))),
    }
}

/// `None` if the shard has its majority.
fn plan(span: Span, topology: &Topology, surveys: &Surveys) -> Result<Option<Revival>> {
    let (shard, remains) = (span.shard, Remains::of(span.shard, surveys));
    if remains.has_majority() {
        return Ok(None);
    }
    let best = remains.best();
    let holds_it = |survey: &Survey| {
        let mut copies = survey.remnants.values().filter(|remnant| remnant.last.is_some());
        copies.any(|remnant| remnant.span.contains(span.start()))
    };
    let source =
        best.or(surveys.iter().find(|(_, survey)| holds_it(survey)).map(|(&node, _)| node));
    let held = best.map_or(span, |node| remains.0[&node].span);
    let parts: Vec<Span> =
        topology.spans().filter(|part| *part != span && held.contains(part.start())).collect();
    // Split anew, it would yield a second history of that part, which no log could tell apart.
    let is_held = |part: &&Span| Remains::of(part.shard, surveys).best().is_some();
    if let Some((node, part)) = best.zip(parts.iter().find(is_held)) {
        return Err(Error::constraint_violated(format!(
            "node {node} has {shard} as it was before {} was split from it, which another node \
             has. Stop node {node}, and name it as lost too",
            part.shard
        )));
    }
    Ok(Some(Revival {
        shard,
        source,
        complete_through: remains.0.values().filter_map(|remnant| remnant.complete_through).max(),
        term: remains.next_term(),
        cuts: parts.iter().map(|part| part.start()).collect(),
        is_unborn: source != best,
    }))
}

fn assess(topology: &Topology, surveys: &Surveys) -> Result<Recovery> {
    let revivals = topology.spans().filter_map(|span| plan(span, topology, surveys).transpose());
    let revivals: Vec<Revival> = revivals.collect::<Result<_>>()?;
    let remnants = surveys.values().flat_map(|survey| survey.remnants.values());
    let in_doubt: BTreeSet<_> = remnants
        .flat_map(|remnant| &remnant.prepared)
        .filter(|(_, anchor)| revivals.iter().any(|revival| revival.shard == *anchor))
        .collect();
    let leaderless = topology.placements.iter().filter(|placement| {
        let former = &placement.custody.former;
        let holders = if former.is_empty() { &placement.replicas } else { former };
        let left = holders.iter().filter(|node| surveys.contains_key(node)).count();
        placement.span.shard != ShardId::META && 2 * left <= holders.len()
    });
    Ok(Recovery {
        survivors: surveys.keys().copied().collect(),
        leaderless: leaderless.map(|placement| placement.span.shard).collect(),
        transactions_in_doubt: in_doubt.len(),
        revivals,
    })
}

/// A source may have got its copy under a topology that was lost, and must not erase it.
fn keep_sources(topology: &mut Topology, recovery: &Recovery) {
    for placement in &mut topology.placements {
        let revival = recovery.revivals.iter().find(|group| group.shard == placement.span.shard);
        let source = revival.and_then(|revival| revival.source);
        placement.leaving.extend(source.filter(|node| !placement.replicas.contains(node)));
    }
}

fn restart_meta(topology: &Topology, surveys: &Surveys) -> Bytes {
    let latest = surveys.values().map(|survey| survey.latest).max().unwrap_or_default();
    let bound = latest.plus(BOUND_MARGIN);
    let write = Write { key: Topology::key(), mutation: Mutation::Put(encode(topology).into()) };
    let commit =
        Command::Commit { transaction: bound, committed: bound, writes: vec![write].into() };
    [encode(&Command::Reserve { through: bound }), encode(&commit)].concat().into()
}

async fn call<T: DeserializeOwned>(
    local: &Arc<Local>,
    node: NodeId,
    request: Request,
) -> Result<T> {
    let silent = |cause| Error::unavailable(format!("node {node} does not answer: {cause}"));
    let call = async {
        match node == local.id {
            true => decode(&Box::pin(service::answer(local, Some(node), encode(&request))).await?),
            false => local
                .network
                .call(node, Lane::Data, &request)
                .await
                .map_err(|error| silent(error.cause)),
        }
    };
    tokio::time::timeout(PATIENCE, call).await.map_err(|_| silent("it took too long".into()))?
}
