//! Raft's state as it is stored, and its translation to and from the library's types.

use std::collections::BTreeSet;
use std::fmt;

use bytes::Bytes;
use openraft::impls::leader_id_adv::LeaderId;
use openraft::type_config::alias::{EntryOf, LogIdOf, StoredMembershipOf, VoteOf};
use openraft::{EntryPayload, LogId, Membership, StoredMembership};
use plait_core::Result;
use serde::{Deserialize, Serialize};

use crate::{NodeId, codec};

openraft::declare_raft_types!(pub Types: D = Proposal, R = (), Node = ());

#[derive(Clone, Serialize, Deserialize)]
pub struct Proposal(pub Bytes);

impl fmt::Display for Proposal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} bytes", self.0.len())
    }
}

/// Users' data stays out of logs.
impl fmt::Debug for Proposal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

/// Ordered as Raft compares logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EntryId {
    pub term: u64,
    pub primary: NodeId,
    pub index: u64,
}

impl EntryId {
    pub(super) fn to_raft(self) -> LogIdOf<Types> {
        LogId::new(LeaderId { term: self.term, node_id: self.primary.0 }, self.index)
    }
}

impl From<LogIdOf<Types>> for EntryId {
    fn from(id: LogIdOf<Types>) -> Self {
        Self { term: id.leader_id.term, primary: NodeId(id.leader_id.node_id), index: id.index }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Vote {
    term: u64,
    candidate: NodeId,
    won: bool,
}

impl Vote {
    pub fn is_for(self, candidate: NodeId, term: u64) -> bool {
        (self.candidate, self.term) == (candidate, term)
    }

    pub fn to_raft(self) -> VoteOf<Types> {
        let leader_id = LeaderId { term: self.term, node_id: self.candidate.0 };
        openraft::Vote { leader_id, committed: self.won }
    }
}

impl From<&VoteOf<Types>> for Vote {
    fn from(vote: &VoteOf<Types>) -> Self {
        let LeaderId { term, node_id } = vote.leader_id;
        Self { term, candidate: NodeId(node_id), won: vote.committed }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Members {
    /// One set, or two in the middle of a change.
    pub voters: Vec<BTreeSet<NodeId>>,
    /// Voters and learners.
    pub nodes: BTreeSet<NodeId>,
}

impl Members {
    pub fn all_voters(&self) -> BTreeSet<NodeId> {
        self.voters.iter().flatten().copied().collect()
    }

    /// Whether these nodes are a majority of each set of voters.
    pub(super) fn is_quorum(&self, is_among: impl Fn(NodeId) -> bool) -> bool {
        let has_majority = |voters: &BTreeSet<NodeId>| {
            2 * voters.iter().filter(|&&node| is_among(node)).count() > voters.len()
        };
        !self.voters.is_empty() && self.voters.iter().all(has_majority)
    }

    pub(super) fn is_only(&self, node: NodeId) -> bool {
        self.all_voters() == [node].into()
    }

    fn to_raft(&self) -> Membership<u64, ()> {
        let ids = |nodes: &BTreeSet<NodeId>| nodes.iter().map(|node| node.0).collect();
        Membership::new_with_defaults(self.voters.iter().map(ids).collect(), ids(&self.nodes))
    }
}

impl From<&Membership<u64, ()>> for Members {
    fn from(membership: &Membership<u64, ()>) -> Self {
        let ids = |nodes: &BTreeSet<u64>| nodes.iter().copied().map(NodeId).collect();
        Self {
            voters: membership.get_joint_config().iter().map(ids).collect(),
            nodes: membership.nodes().map(|(&node, ())| NodeId(node)).collect(),
        }
    }
}

/// How far a machine has got.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Progress {
    pub applied: Option<EntryId>,
    members: Option<(EntryId, Members)>,
}

impl Progress {
    /// Where the log of a group that splits off from another begins. It is past index 0, so a
    /// replica with no state finds no log to replay, and is sent a snapshot.
    const BIRTH: EntryId = EntryId { term: 0, primary: NodeId(0), index: 1 };

    /// That of a new group with the same members.
    pub fn offshoot(&self) -> Self {
        let members = self.members.clone().map(|(_, members)| (Self::BIRTH, members));
        Self { applied: Some(Self::BIRTH), members }
    }

    /// Whether it is an offshoot that no majority is known to hold yet.
    pub fn is_newborn(&self) -> bool {
        self.applied == Some(Self::BIRTH)
    }

    pub fn advance(&mut self, entry: &Entry) {
        self.applied = Some(entry.id);
        if let Payload::Members(members) = &entry.payload {
            self.members = Some((entry.id, members.clone()));
        }
    }

    pub(super) fn to_raft(&self) -> (Option<LogIdOf<Types>>, StoredMembershipOf<Types>) {
        let members = self.members.as_ref();
        let members = members
            .map(|(id, members)| StoredMembership::new(Some(id.to_raft()), members.to_raft()));
        (self.applied.map(EntryId::to_raft), members.unwrap_or_default())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Payload {
    /// The first entry of a term.
    Blank,
    Members(Members),
    /// The machine's commands are the entry's body.
    Commands,
}

/// Stored as its id, its payload, and then its body to the end of the value.
#[derive(Clone, Debug)]
pub struct Entry {
    pub id: EntryId,
    pub payload: Payload,
    pub body: Bytes,
}

impl Entry {
    pub fn header(&self) -> Vec<u8> {
        codec::encode(&(self.id, &self.payload))
    }

    pub fn decode(stored: &Bytes) -> Result<Self> {
        let ((id, payload), body) = codec::take(stored)?;
        Ok(Self { id, payload, body: stored.slice_ref(body) })
    }

    pub(super) fn to_raft(&self) -> EntryOf<Types> {
        let payload = match &self.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Members(members) => EntryPayload::Membership(members.to_raft()),
            Payload::Commands => EntryPayload::Normal(Proposal(self.body.clone())),
        };
        openraft::Entry { log_id: self.id.to_raft(), payload }
    }
}

impl From<EntryOf<Types>> for Entry {
    fn from(entry: EntryOf<Types>) -> Self {
        let (payload, body) = match entry.payload {
            EntryPayload::Blank => (Payload::Blank, Bytes::new()),
            EntryPayload::Membership(members) => {
                (Payload::Members((&members).into()), Bytes::new())
            }
            EntryPayload::Normal(Proposal(body)) => (Payload::Commands, body),
        };
        Self { id: entry.log_id.into(), payload, body }
    }
}
