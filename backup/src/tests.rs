use bytes::Bytes;
use plait_core::{ErrorKind, Result, Timestamp};
use plait_peers::codec::encode;
use plait_storage::{Key, Space, Version};
use proptest::prelude::*;

use crate::section::Section;
use crate::{Framer, Summary, Verifier};

const SNAPSHOT: Timestamp = Timestamp(100);

fn entry(space: Space, suffix: u8, committed: u64) -> (Key, Version) {
    let value = Bytes::from(vec![suffix; suffix.into()]);
    (space.key(&[], &[suffix]), Version { committed: Timestamp(committed), value })
}

fn page(suffixes: &[u8]) -> Section {
    Section::Keys(suffixes.iter().map(|&suffix| entry(Space::NAMES, suffix, 7)).collect())
}

fn frames(pages: Vec<Section>) -> Vec<Vec<u8>> {
    let records = pages.iter().map(Section::records).sum();
    let (mut framer, start) = (Framer::default(), Section::Start { snapshot: SNAPSHOT });
    let sections = [start].into_iter().chain(pages).chain([Section::End { records }]);
    sections.map(|section| framer.frame(&encode(&section)).unwrap()).collect()
}

fn sample() -> Vec<Vec<u8>> {
    frames(vec![page(&[1, 2]), page(&[3, 40]), page(&[5, 6])])
}

fn verify(backup: &[u8], piece_bytes: usize) -> Result<Summary> {
    let mut verifier = Verifier::default();
    backup.chunks(piece_bytes).try_for_each(|piece| verifier.push(piece))?;
    verifier.finish()
}

#[test]
fn a_backup_of_format_1_is_read() {
    let stored = include_bytes!("format-1.plait");
    let size_bytes = stored.len() as u64;
    assert_eq!(verify(stored, 64), Ok(Summary { snapshot: SNAPSHOT, records: 6, size_bytes }));
    let sections = [Section::Start { snapshot: SNAPSHOT }, page(&[1]), Section::End { records: 1 }];
    let key = b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x03\x10\0\x01";
    assert_eq!(
        encode(&sections),
        [b"\0\x64\x01\x01\x13", &key[..], b"\x07\x01\x01\x03\x01"].concat()
    );
}

#[test]
fn every_flipped_bit_and_every_cut_is_refused() {
    let backup = sample().concat();
    for index in 0..backup.len() {
        assert!(verify(&backup[..index], 4096).is_err(), "cut at {index}");
        for bit in 0..8 {
            let mut damaged = backup.clone();
            damaged[index] ^= 1 << bit;
            assert!(verify(&damaged, 4096).is_err(), "bit {bit} of byte {index}");
        }
    }
    assert!(verify(&[&backup[..], b"\0"].concat(), 1).unwrap_err().detail.contains("its end"));
}

#[test]
fn frames_that_are_missing_repeated_or_swapped_are_refused() {
    let frames = sample();
    for order in [&[0, 1, 3, 4][..], &[0, 1, 1, 3, 4], &[0, 2, 1, 3, 4]] {
        let backup: Vec<u8> = order.iter().flat_map(|&index| frames[index].clone()).collect();
        assert!(verify(&backup, 4096).unwrap_err().detail.contains("checksum"), "{order:?}");
    }
}

#[test]
fn pages_that_no_cluster_could_have_written_are_refused() {
    for unsound in [
        page(&[2, 2]),
        Section::Keys(vec![entry(Space::NAMES, 1, SNAPSHOT.0 + 1)]),
        Section::Keys(vec![entry(Space::TOPOLOGY, 1, 7)]),
        Section::Leaderless(vec![(Space::REPLIES.key(&[], b"a\0\x01b"), Bytes::new())]),
        Section::Start { snapshot: SNAPSHOT },
        Section::End { records: 1 },
    ] {
        let error = verify(&frames(vec![unsound]).concat(), 4096).unwrap_err();
        assert_eq!(error.kind, ErrorKind::Corruption, "{error}");
    }
}

#[test]
fn a_newer_format_is_told_from_damage() {
    assert!(verify(b"plait backup format 2\n", 1).unwrap_err().detail.contains("upgrade Plait"));
    assert!(verify(&[b'x'; 40], 1).unwrap_err().detail.contains("not a Plait backup"));
}

proptest! {
    #[test]
    fn a_backup_is_read_in_pieces_of_any_size(
        pages in prop::collection::vec(prop::collection::btree_set(any::<u8>(), 0..20), 0..5),
        piece_bytes in 1..300usize,
    ) {
        let records = pages.iter().map(|suffixes| suffixes.len() as u64).sum();
        let pages = pages.into_iter().map(|suffixes| page(&Vec::from_iter(suffixes))).collect();
        let backup = frames(pages).concat();
        let summary = Summary { snapshot: SNAPSHOT, records, size_bytes: backup.len() as u64 };
        prop_assert_eq!(verify(&backup, piece_bytes), Ok(summary));
    }
}
