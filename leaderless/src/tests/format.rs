//! The bytes that this layer stores. They are in users' files: a change here needs a new format
//! version and a migration.

use plait_cluster::{NodeId, ShardId};
use plait_core::Timestamp;
use plait_peers::codec::encode;
use plait_storage::Space;

use crate::gap::{Gap, Gaps};
use crate::layout::{self, Marks, Partition, Purges, Sum};
use crate::message::{Address, Ask, Change};
use crate::record::{Actor, Put, Record, Run, Stamp};

/// Spaces in `expected` only mark where fields end.
#[track_caller]
fn assert_bytes(bytes: &[u8], expected: &str) {
    let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    assert_eq!(hex, expected.replace(' ', ""));
}

#[test]
fn keys_and_values_are_those_of_format_1() {
    let stamp = Stamp { time: Timestamp(1), written: Timestamp(2), nonce: 3 };
    let actor = Actor { node: NodeId(6), tenure: 7 };
    let record = Record {
        deleted: Some(stamp),
        puts: vec![Put { stamp, keep: 4, expires: Some(Timestamp(5)), value: "v".into() }],
        runs: vec![Run { actor, born: stamp, steps: 8, sum: -1, updated: Timestamp(9) }],
        gaps: Gaps::new(vec![Gap { start: "a".into(), end: "b".into(), stamp }]),
    };
    let stored = layout::encode_record(&record);
    assert_bytes(
        &stored,
        "01 01010203 01 010203 04 0105 0176 01 0607 010203 08 01 09 01 0161 0162 010203",
    );
    assert_eq!(layout::decode_record(&stored).unwrap(), record);
    assert!((0..stored.len()).all(|cut| layout::decode_record(&stored[..cut]).is_err()));

    let (key, partition) = (Space::NAMES.key(b"", b""), format!("{:0>32} 1000", 3));
    // The published XXH3 of no bytes.
    let hash = "2d06800538d394c2";
    assert_bytes(&layout::record_key(&key), &format!("72 {partition}"));
    assert_bytes(&layout::digest_key(&key), &format!("64 {partition} {hash}"));
    assert_bytes(&layout::leaf_key(&key), &format!("6c {partition} 2d"));
    assert_bytes(&Partition::of(&key).sum_key(), &format!("70 {partition}"));
    assert_bytes(&layout::grave_key(&key, Timestamp(2)), &format!("67 {partition} {:0>16}", 2));
    assert_bytes(&layout::marks_key(ShardId(2)), "6d 0002");
    assert_bytes(&layout::hint_key(NodeId(1), 2), &format!("68 {:0>16} {:0>16}", 1, 2));
    let digested = [&18u64.to_be_bytes(), key.as_bytes(), &stored].concat();
    assert_eq!(layout::digest(&key, &stored), xxhash_rust::xxh3::xxh3_128(&digested));

    assert_bytes(&encode(&Sum { count: 1, digest: 300 }), "01 ac02");
    let purges = Purges { era: 2, fence: 3, through: Timestamp(4) };
    assert_bytes(&encode(&Marks { tenure: 1, purges }), "01 02 03 04");
    let merge = Change::Merge { era: 3, records: [(key, Record::default())].into() };
    let hint = Address { shard: ShardId(1), epoch: 2 }.call(&Ask::Change(merge));
    assert_bytes(&hint, &format!("01 02 00 00 03 01 12 {partition} 00000000"));
}
