//! The bytes that this layer stores. They are in users' files: a change here needs a new format
//! version and a migration.

use std::fmt::Debug;
use std::sync::Arc;

use plait_core::Timestamp;
use plait_storage::{Position, ShardId, Space};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::NodeId;
use crate::codec::{decode, encode};
use crate::consensus::{Entry, EntryId, Members, Payload};
use crate::membership::papers::Papers;
use crate::membership::{Excuse, Member, Topology};
use crate::net::{Expulsion, Lineage};
use crate::shard::{Applied, Command, Decision, Intents, Mutation, Write};

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Spaces in `expected` only mark where fields end.
#[track_caller]
fn assert_stored<T: Serialize + DeserializeOwned + Debug>(value: T, expected: &str) {
    let bytes = encode(&value);
    assert_eq!(hex(&bytes), expected.replace(' ', ""));
    assert_eq!(format!("{:?}", decode::<T>(&bytes).unwrap()), format!("{value:?}"));
}

#[test]
fn commands_and_records_are_those_of_format_1() {
    let (transaction, committed) = (Timestamp(5), Timestamp(300));
    let writes = |mutation| Arc::new(vec![Write { key: Space::NAMES.key(b"", b"k"), mutation }]);
    let key = format!("13 {:0>32} 1000 6b", 3);

    for (mutation, bytes) in [
        (Mutation::Put("v".into()), "00 01 76"),
        (Mutation::Delete, "01"),
        (Mutation::Ensure("v".into()), "02 01 76"),
    ] {
        let commit = Command::Commit { transaction, committed, writes: writes(mutation) };
        assert_stored(commit, &format!("00 05 ac02 01 {key} {bytes}"));
    }
    let intents = Intents {
        coordinator: NodeId(2),
        anchor: ShardId(3),
        age: Timestamp(6),
        writes: writes(Mutation::Delete),
    };
    assert_stored(
        Command::Prepare { transaction, intents },
        &format!("01 05 02 03 06 01 {key} 01"),
    );
    let others = vec![ShardId(7)];
    assert_stored(Decision { committed, others: others.clone() }, "ac02 01 07");
    assert_stored(
        Command::Decide { transaction, committed: Some(committed), others },
        "02 05 01 ac02 01 07",
    );
    assert_stored(Command::Resolve { transaction, committed: None }, "03 05 00");
    assert_stored(Command::Forget { transactions: vec![transaction] }, "04 01 05");
    assert_stored(Command::Reserve { through: committed }, "05 ac02");
    assert_stored(Command::Seal { through: committed }, "06 ac02");
    assert_stored(Command::Split { cuts: vec![Position(300)] }, "07 01 ac02");
}

#[test]
fn log_entries_are_those_of_format_1() {
    let id = EntryId { term: 1, primary: NodeId(2), index: 3 };
    let members =
        Members { voters: vec![[NodeId(2)].into()], nodes: [NodeId(2), NodeId(4)].into() };
    let mut applied = Applied {
        newest_commit: Timestamp(8),
        reserved: Timestamp(9),
        sealed: Timestamp(10),
        aborted: Timestamp(11),
        doubted: Timestamp(12),
        ..Applied::default()
    };
    for (payload, expected) in [
        (Payload::Blank, "010203 00"),
        (Payload::Members(members), "010203 01 01 0102 020204"),
        (Payload::Commands, "010203 02"),
    ] {
        let entry = Entry { id, payload, body: "body".into() };
        assert_eq!(hex(&entry.header()), expected.replace(' ', ""));
        let decoded = Entry::decode(&[entry.header(), b"body".into()].concat().into()).unwrap();
        assert_eq!(format!("{decoded:?}"), format!("{entry:?}"));
        applied.progress.advance(&entry);
    }
    assert_stored(applied, "01 010203 01 010203 01 0102 020204 08 09 0a 0b 0c");
}

#[test]
fn the_topology_is_that_of_format_1() {
    let member = Member {
        token: 7,
        address: "a".into(),
        url: "u".into(),
        zone: Some("z".into()),
        priority: 4,
    };
    assert_stored(
        Topology::found(member, None, 3),
        "01 03 02 01 01 07 0161 0175 01017a 04 00 02 00 8020 0101 01 00 01 00 00 010101 00 \
         8020 8120 0101 01 00 01 00 00 00 00 01 01 8080808010",
    );
}

#[test]
fn papers_and_excuses_are_those_of_format_1() {
    assert_stored([Excuse::Away, Excuse::Leaving, Excuse::Dead], "00 01 02");
    for (expulsion, bytes) in [
        (None, "00"),
        (Some(Expulsion::Removed), "01 00"),
        (Some(Expulsion::OldCopy { witness: NodeId(2) }), "01 01 02"),
    ] {
        let papers =
            Papers { lineage: Lineage::first(5).next(6, [7, 8]), fingerprint: 9, expulsion };
        assert_stored(papers, &format!("01 0105 0708 0206 09 {bytes}"));
    }
}
