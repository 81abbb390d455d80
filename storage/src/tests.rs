use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use bytes::Bytes;
use plait_core::ErrorKind;
use proptest::prelude::*;
use tempfile::TempDir;

use super::*;

const SETTINGS: Settings =
    Settings { block_cache_bytes: 1 << 20, row_cache_bytes: 1 << 20, min_free_disk_bytes: 0 };
const SHARD: ShardId = ShardId(0);

pub(crate) fn fresh() -> (TempDir, Arc<Disk>) {
    let folder = TempDir::new().unwrap();
    let disk = Disk::open(folder.path(), SETTINGS).unwrap();
    (folder, disk)
}

fn open_error(folder: &TempDir) -> plait_core::Error {
    Disk::open(folder.path(), SETTINGS).err().expect("the directory is refused")
}

fn space(name: &str) -> Space {
    ObjectId::of(name.as_bytes()).space(0, 0, 16)
}

fn key(suffix: &str) -> Key {
    space("test").key(suffix.as_bytes(), suffix.as_bytes())
}

fn set(disk: &Disk, key: &Key, value: Option<&str>, at: u64) {
    let mut batch = disk.store.batch();
    batch.set(key, value.map(str::as_bytes), Timestamp(at)).unwrap();
    batch.commit().unwrap();
}

fn get(disk: &Disk, key: &Key, at: u64) -> Option<String> {
    let version = disk.store.get(key, Timestamp(at)).unwrap();
    version.map(|version| String::from_utf8(version.value.into()).unwrap())
}

pub(crate) fn count(disk: &Disk, family: layout::Family) -> usize {
    let family = disk.store.family(family);
    disk.store.database.iterator_cf(family, rocksdb::IteratorMode::Start).count()
}

fn append(disk: &Disk, index: u64) {
    let body = Bytes::from(vec![7; 1000]);
    disk.log.write(vec![LogWrite::Append { shard: SHARD, index, header: vec![], body }]).unwrap();
}

fn journal(folder: &TempDir) -> PathBuf {
    let files = fs::read_dir(folder.path().join("log")).unwrap().map(|file| file.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|end| end == "log")).max().unwrap()
}

/// These bytes are in users' files: a change here needs a new format version and a migration.
#[test]
fn the_layout_is_that_of_format_1() {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    // SHA-256 of "abc" starts with ba7816bf8f01cfea4141, and XXH3 of "" with 2d0.
    let key = ObjectId::of(b"abc").space(2, 3, 16).key(b"", b"k");
    assert_eq!(hex(key.as_bytes()), "ba7816bf8f01cfea414100000002000302006b");
    assert_eq!(
        hex(&layout::history_key(key.borrowed(), Timestamp(9))),
        "ba7816bf8f01cfea41410000000200030200000000016b0000000000000009"
    );
    assert_eq!(hex(Space::NAMES.key(b"", b"k").as_bytes()), format!("{:0>32}10006b", 3));
    let mut version = Vec::new();
    layout::encode_version(Timestamp(9), Some(b"v"), &mut version);
    assert_eq!(hex(&version), "00000000000000090176");
    layout::encode_version(Timestamp(9), None, &mut version);
    assert_eq!(hex(&version), "000000000000000900");
    assert_eq!(hex(&ShardRecord::Outcome(Timestamp(9)).key(ShardId(1))), "00016f0000000000000009");
    assert_eq!(hex(&layout::entry_key(ShardId(1), 9)), "6500010000000000000009");
    assert_eq!(hex(&LogRecord::Vote(ShardId(1)).key()), "72760001");
}

#[test]
fn reads_and_scans_agree_with_a_model() {
    let (_folder, disk) = fresh();
    let suffix = || prop::collection::vec(prop::sample::select(vec![0u8, 1, 255]), 0..3);
    let writes = prop::collection::vec((suffix(), any::<Option<u8>>()), 0..30);
    let case = std::cell::Cell::new(0);
    proptest!(|(writes in writes, at in 0..32u64, start in suffix(), end in suffix(),
                reverse: bool, keys in 1..5usize)| {
        let space = space(&case.replace(case.get() + 1).to_string());
        let range = space.all().start(&start).end(&end);
        let (mut model, mut changed) = (BTreeMap::new(), false);
        for ((suffix, value), time) in writes.iter().zip(1..) {
            let (key, value) = (space.key(suffix, suffix), value.map(|value| value.to_string()));
            set(&disk, &key, value.as_deref(), time);
            changed |= time > at && range.contains(&key);
            if time <= at {
                model.insert(suffix.clone(), value);
            }
        }
        for (suffix, _) in &writes {
            let expected = model.get(suffix).cloned().flatten();
            prop_assert_eq!(get(&disk, &space.key(suffix, suffix), at), expected);
        }
        let at = Timestamp(at);
        prop_assert_eq!(disk.store.range_changed(&range, Span::RING, at).unwrap(), changed);

        let direction = if reverse { Direction::Reverse } else { Direction::Forward };
        let (mut found, mut rest) = (Vec::new(), Some(range));
        while let Some(range) = rest {
            let size = PageSize { keys, bytes: usize::MAX };
            let page = disk.store.scan(&range, Span::RING, direction, at, size).unwrap();
            found.extend(page.entries.iter().map(|(key, _)| key.suffix().to_vec()));
            rest = page.stopped_at.map(|key| direction.beyond(range, key.suffix()));
        }
        model.retain(|suffix, value| value.is_some() && start <= *suffix && *suffix < end);
        let mut expected: Vec<_> = model.into_keys().collect();
        expected.sort_by(|left, right| direction.order(left, right));
        prop_assert_eq!(found, expected);
    });
}

proptest! {
    #[test]
    fn candidates_hold_every_key_of_the_range(
        keys in prop::collection::btree_set((0..3u8, 0..6u8, 0..4u8), 0..40),
        partition in prop::option::of(0..6u8),
        (start, end) in (0..4u8, 0..5u8),
    ) {
        let key = |&(name, partition, suffix): &(u8, u8, u8)| {
            space(&name.to_string()).key(&[partition], &[suffix, partition])
        };
        let mut keys: Vec<Key> = keys.iter().map(key).collect();
        keys.sort();
        let range = partition.map_or(space("1").all(), |key| space("1").partition(&[key]));
        let range = range.start(&[start]).end(&[end]);
        let inside = |keys: &[Key]| keys.iter().filter(|key| range.contains(key)).count();
        prop_assert_eq!(inside(range.candidates(&keys, |key| key)), inside(&keys));
    }

    #[test]
    fn every_key_lies_in_one_partition_of_one_span(bits in 0..=12u32, cut in 1..4096u16, id: u64) {
        let space = ObjectId::of(b"any").space(0, 0, 1 << bits);
        let position = space.key(&id.to_be_bytes(), b"").position();
        let spans = [
            Span { shard: ShardId(0), end: Position(cut) },
            Span { shard: ShardId(cut), end: Span::RING.end },
            Span::META,
        ];
        let positions: Vec<_> = spans.iter().flat_map(|&span| space.all().positions(span)).collect();
        prop_assert_eq!(positions.len(), 1 << bits);
        prop_assert_eq!(positions.iter().filter(|&&each| each == position).count(), 1);
    }
}

#[test]
fn compaction_drops_only_what_the_horizon_hides_and_a_delete_stays() {
    let (folder, disk) = fresh();
    for (suffix, value, at) in [
        ("a", Some("1"), 10),
        ("a", Some("2"), 20),
        ("a", Some("3"), 40),
        ("gone", Some("x"), 10),
        ("gone", None, 20),
    ] {
        set(&disk, &key(suffix), value, at);
        disk.store.flush().unwrap();
    }
    disk.reclaim_before(Timestamp(30)).unwrap();
    disk.store.compact().unwrap();
    assert_eq!(count(&disk, layout::Family::Current), 1);
    assert_eq!(count(&disk, layout::Family::History), 1);

    drop(disk);
    let disk = Disk::open(folder.path(), SETTINGS).unwrap();
    assert_eq!(get(&disk, &key("a"), 30).as_deref(), Some("2"));
    assert_eq!(get(&disk, &key("gone"), 30), None);
    assert_eq!(disk.store.get(&key("a"), Timestamp(15)).unwrap_err().kind, ErrorKind::Expired);
    let validation = disk.store.key_changed(&key("gone"), Timestamp(15));
    assert_eq!(validation.unwrap_err().kind, ErrorKind::Expired);
}

#[test]
fn the_earliest_ensure_wins_in_any_order() {
    let (_folder, disk) = fresh();
    for (suffix, times) in [("up", [10, 20]), ("down", [20, 10])] {
        for time in times {
            let mut batch = disk.store.batch();
            batch.ensure(&key(suffix), b"here", Timestamp(time)).unwrap();
            batch.commit().unwrap();
        }
        assert_eq!(get(&disk, &key(suffix), 9), None);
        assert_eq!(get(&disk, &key(suffix), 10).as_deref(), Some("here"));
    }
}

#[test]
fn erasing_old_generations_spares_the_newest() {
    let (_folder, disk) = fresh();
    let object = ObjectId::of(b"dropped");
    let keys = [0, 1, 2].map(|generation| object.space(generation, 5, 16).key(b"k", b"k"));
    keys.iter().for_each(|key| set(&disk, key, Some("v"), 1));
    disk.store.erase_spaces(object.space(0, 0, 16), object.space(2, 0, 16)).unwrap();
    assert_eq!(keys.map(|key| get(&disk, &key, 1).is_some()), [false, false, true]);
}

#[test]
fn a_copy_replaces_its_shard_and_no_other() {
    let ((_from_folder, from), (_to_folder, to)) = (fresh(), fresh());
    let span = Span { shard: SHARD, end: Position(2048) };
    let keys: Vec<Key> = (0..40).map(|number| key(&number.to_string())).collect();
    let large = "n".repeat(100_000);
    for key in &keys {
        set(&from, key, Some("old"), 10);
        set(&from, key, Some(&large), 20);
        set(&to, key, Some("stale"), 5);
    }
    let export = from.store.export(span);
    keys.iter().for_each(|key| set(&from, key, Some("too late"), 30));
    let mut incoming = to.receive(1).unwrap();
    export.send(|chunk| to.append(&mut incoming, &chunk)).unwrap();
    to.install(incoming, span.end).unwrap();

    for key in &keys {
        let expected = match span.contains(key.position()) {
            true => ["old", &large],
            false => ["stale", "stale"],
        };
        assert_eq!([15, 35].map(|at| get(&to, key, at).unwrap()), expected);
    }
}

#[test]
fn a_copy_from_the_other_side_of_a_split_touches_only_what_was_held() {
    let half = Span { shard: SHARD, end: Position(2048) };
    let keys: Vec<Key> = (0..40).map(|number| key(&number.to_string())).collect();
    for (sent, held, beyond) in [(Span::RING, half, Some("own")), (half, Span::RING, None)] {
        let ((_from_folder, from), (_to_folder, to)) = (fresh(), fresh());
        for key in &keys {
            set(&from, key, Some("sent"), 10);
            set(&to, key, Some("own"), 5);
        }
        let mut incoming = to.receive(1).unwrap();
        from.store.export(sent).send(|chunk| to.append(&mut incoming, &chunk)).unwrap();
        to.install(incoming, held.end).unwrap();

        assert_eq!(to.store.span(SHARD).unwrap(), Some(half));
        for key in &keys {
            let expected = if half.contains(key.position()) { Some("sent") } else { beyond };
            assert_eq!(get(&to, key, 15).as_deref(), expected);
        }
    }
}

#[test]
fn only_flushed_records_count_as_flushed() {
    let (_folder, disk) = fresh();
    let mut batch = disk.store.batch();
    batch.set_record(SHARD, ShardRecord::Applied, b"1");
    batch.commit().unwrap();
    assert_eq!(disk.store.flushed_record(SHARD, ShardRecord::Applied).unwrap(), None);
    disk.store.flush().unwrap();
    assert_eq!(disk.store.flushed_record(SHARD, ShardRecord::Applied).unwrap().unwrap(), b"1");
}

#[test]
fn a_directory_is_opened_once_at_a_time() {
    let (folder, _disk) = fresh();
    assert!(open_error(&folder).detail.contains("in use by another process"));
}

#[test]
fn a_foreign_or_newer_directory_is_refused_untouched() {
    for (name, text, cause) in [
        ("notes.txt", "mine", "not a Plait data directory"),
        ("FORMAT", "something else", "not a Plait data directory"),
        ("FORMAT", "plait data format 2\n", "format version 2"),
    ] {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join(name), text).unwrap();
        assert!(open_error(&folder).detail.contains(cause));
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}

#[test]
fn damage_to_synced_entries_is_reported_and_can_be_repaired() {
    let (folder, disk) = fresh();
    (0..10).for_each(|index| append(&disk, index));
    drop(disk);
    let (path, whole) = (journal(&folder), fs::read(journal(&folder)).unwrap());
    let mut flipped = whole.clone();
    flipped[whole.len() / 2] ^= 1;
    for damaged in [&flipped[..], &whole[..whole.len() - 1], &[]] {
        fs::write(&path, damaged).unwrap();
        assert_eq!(open_error(&folder).kind, ErrorKind::Corruption);
    }
    // Half a record past the last sync is what a crash leaves, and is no damage.
    fs::write(&path, [&whole[..], &whole[..100]].concat()).unwrap();
    let disk = Disk::open(folder.path(), SETTINGS).unwrap();
    assert_eq!(disk.log.entries(SHARD, 0..99, usize::MAX).unwrap().len(), 10);
}

#[test]
fn a_write_is_refused_below_the_free_space_wanted() {
    let folder = TempDir::new().unwrap();
    let settings = Settings { min_free_disk_bytes: u64::MAX, ..SETTINGS };
    let error =
        Disk::open(folder.path(), settings).unwrap().claim_space(Claim::New, 1).unwrap_err();
    assert_eq!(error.kind, ErrorKind::Unavailable);
    assert!(error.detail.contains("disk is full"));
}

#[test]
#[cfg(target_os = "linux")]
fn a_lookup_reads_little_of_a_filter_that_is_larger_than_the_cache() {
    const LOOKUPS: u64 = 100;
    let folder = TempDir::new().unwrap();
    let disk =
        Disk::open(folder.path(), Settings { block_cache_bytes: 64 << 10, ..SETTINGS }).unwrap();
    let space = ObjectId::of(b"short keys").space(0, 0, 1);
    let key = |number: u64| space.key(&[], &number.to_be_bytes());
    let mut batch = disk.store.batch();
    (0..200_000).for_each(|number| batch.set(&key(2 * number), Some(b""), Timestamp(1)).unwrap());
    batch.commit().unwrap();
    disk.store.compact().unwrap();

    let read_bytes = || {
        let counters = fs::read_to_string("/proc/thread-self/io").unwrap();
        counters.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let before = read_bytes();
    (0..LOOKUPS).for_each(|number| assert_eq!(get(&disk, &key(4000 * number + 1), 1), None));
    let each_bytes = (read_bytes() - before) / LOOKUPS;
    assert!(each_bytes < 16 << 10, "a lookup read {each_bytes} bytes");
}
