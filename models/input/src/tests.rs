use std::io::{self, Read, Write};

use flate2::Compression;
use flate2::write::GzEncoder;
use plait_core::{Error, ErrorKind, Limits};
use plait_value::Value;
use proptest::prelude::*;

use crate::{Format, JsonDialect, ReadOptions, Records, line_of};

const CLEAN: &str = "id,name,zip\n1,Zoë,007\n2,\"Bo, €\",\n";
const CLEAN_RECORDS: [&str; 2] =
    [r#"{"id":"1","name":"Zoë","zip":"007"}"#, r#"{"id":"2","name":"Bo, €"}"#];

/// Hands out at most `step` bytes at a time.
struct Trickle<'a>(&'a [u8], usize);

impl Read for Trickle<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let size_bytes = self.1.min(buffer.len());
        self.0.read(&mut buffer[..size_bytes])
    }
}

struct Broken;

impl Read for Broken {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other(Error::bad_request("the upload broke off")))
    }
}

type Outcome = (Vec<String>, Option<Error>);

fn read_from(reader: impl Read, options: &ReadOptions) -> Outcome {
    let limits = Limits { max_value_bytes: 100_000, ..Limits::default() };
    let mut texts = Vec::new();
    let opened = Records::open(reader, options, JsonDialect::default(), &limits);
    let result = opened.and_then(|mut records| {
        records
            .try_for_each(|record| record.map(|r| texts.push(Value::Object(r.fields).to_string())))
    });
    (texts, result.err())
}

/// Also checks that it makes no difference how the bytes arrive.
fn read(bytes: impl AsRef<[u8]>, options: &ReadOptions) -> Outcome {
    let whole = read_from(bytes.as_ref(), options);
    for step in [1, 3] {
        assert_eq!(read_from(Trickle(bytes.as_ref(), step), options), whole);
    }
    whole
}

#[track_caller]
fn assert_reads(bytes: impl AsRef<[u8]>, options: &ReadOptions, expected: &[&str]) {
    let (records, error) = read(&bytes, options);
    let file = String::from_utf8_lossy(bytes.as_ref());
    assert_eq!(error, None, "{file}");
    assert_eq!(records, expected, "{file}");
}

#[track_caller]
fn assert_fails(outcome: Outcome, delivered: usize, line: u64, cause: &str) {
    let error = outcome.1.expect("an error");
    assert!(error.detail.contains(cause), "{error}");
    assert_eq!((outcome.0.len(), line_of(&error)), (delivered, Some(line)), "{error}");
}

fn plain() -> ReadOptions {
    ReadOptions::default()
}

fn keyed(key: &str) -> ReadOptions {
    ReadOptions { key: Some(key.to_owned()), ..plain() }
}

fn typed(types: &str) -> ReadOptions {
    ReadOptions { types: Some(types.parse().unwrap()), ..plain() }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[test]
fn every_encoding_and_gzip_give_the_clean_result() {
    let marked = format!("\u{feff}{CLEAN}");
    let files = [
        CLEAN.into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into_owned(),
    ];
    for file in files {
        assert_reads(&file, &plain(), &CLEAN_RECORDS);
        assert_reads([gzip(&file[..9]), gzip(&file[9..])].concat(), &plain(), &CLEAN_RECORDS);
    }
}

#[test]
fn a_late_accent_settles_the_encoding() {
    let file = format!("a,b\n{}2,„groß“ äöüß café\u{a0}» é", "1,plain\n".repeat(20_000));
    let (records, error) = read_from(&*encoding_rs::WINDOWS_1252.encode(&file).0, &plain());
    assert_eq!((records, error), read_from(file.as_bytes(), &plain()));
}

#[test]
fn doubtful_encodings_are_refused_until_named() {
    assert_fails(read(b"a,b\n1,Zo\xC3\xAB\n2,Zo\xEB\n", &plain()), 1, 3, "mixes encodings");
    assert_fails(read(b"a,b\n1,Zo\xEB\n2,Zo\xC3\xAB\n", &plain()), 1, 3, "mixes encodings");
    assert_fails(read(b"\xEF\xBB\xBFa,b\r1,Zo\xEB\r", &plain()), 0, 2, "UTF-8");
    for (label, name) in
        [("cp1251", "Иван"), ("gbk", "北京市"), ("cp932", "カナ"), ("cp949", "서울")]
    {
        let options = ReadOptions { encoding: Some(label.parse().unwrap()), ..plain() };
        let known = label.replace("cp932", "sjis").replace("cp949", "euc-kr");
        let file = format!("a,b\n1,{name}\n");
        let file = encoding_rs::Encoding::for_label(known.as_bytes()).unwrap().encode(&file).0;
        assert_fails(read(&file, &plain()), 0, 2, "option encoding");
        assert_reads(&file, &options, &[&format!(r#"{{"a":"1","b":"{name}"}}"#)]);
    }
}

#[test]
fn other_kinds_of_file_are_refused_by_name() {
    let utf32: Vec<u8> = CLEAN.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
    let files = [
        (b"PK\x03\x04\x14\0".to_vec(), "xlsx"),
        ([b"\xFF\xFE\0\0", utf32.as_slice()].concat(), "UTF-32"),
        (utf32, "UTF-32"),
        (gzip(&gzip(b"a,b")), "twice"),
        (b"hello world\n".to_vec(), "neither JSON nor CSV"),
        (b"id,name1,Ada".to_vec(), "--data-binary"),
    ];
    for (file, name) in files {
        let error = read(file, &plain()).1.unwrap();
        assert!(error.detail.contains(name), "{error}");
    }
}

#[test]
fn a_file_that_breaks_off_yields_its_whole_records_and_then_fails() {
    assert_fails(read_from(b"a,b\n1,2\n3,4".chain(Broken), &plain()), 1, 3, "broke off");
    assert_fails(read_from(b"{}\n{}\n{\"a".chain(Broken), &plain()), 2, 3, "broke off");
    let zipped = gzip(b"a,b\n1,2\n");
    assert_fails(read(&zipped[..zipped.len() - 4], &plain()), 1, 3, "cut short");
}

#[test]
fn endless_input_is_refused_at_the_limit() {
    let endless =
        [("{\"a\":\"", b'x'), ("[", b' '), ("a,b\n", b'x'), ("a,b\n\"", b'\n'), ("a,b\n", b'\n')];
    for (start, filler) in endless {
        let error = read_from(start.as_bytes().chain(io::repeat(filler)), &plain()).1.unwrap();
        assert_eq!(error.kind, ErrorKind::TooLarge);
        assert!(error.detail.contains("max_value_bytes"), "{error}");
    }
    let deep = format!("{{\"a\":{}", "[".repeat(50_000));
    assert_fails(read_from(deep.as_bytes(), &plain()), 0, 1, "max_nesting");
}

#[test]
fn every_json_layout_gives_the_same_records() {
    let files = [
        "{\"a\":\"}\\\"\"}\n{\"b\":[{}]}\n",
        "\r\n{\"a\":\"}\\\"\"}\r\n  \r\n\u{feff}{\"b\":[{}]}",
        "{\"a\":\"}\\\"\"}{\"b\":[{}]}",
        "[\n{\n\"a\": \"}\\\"\"\n},\n{\"b\":\n[\n{}]}\n]\n",
    ];
    for file in files {
        assert_reads(file, &plain(), &[r#"{"a":"}\""}"#, r#"{"b":[{}]}"#]);
    }
    for empty in ["", " \n", "[]", "[ ]\n"] {
        assert_reads(empty, &plain(), &[]);
    }
}

#[test]
fn bad_json_names_the_line_of_its_record() {
    let bad = ["{\"a\":1", "{\"a\":1,", "{\"a\":", "{\"a\":\"x", "{\"a\":[}", "{a:1}", "5", "oops"];
    for line in bad {
        assert_fails(read(format!("{{}}\n{line}\n{{}}\n{{}}\n"), &plain()), 1, 2, "expected");
    }
    assert_fails(read("[{},\n{}", &plain()), 2, 2, "the file ends");
    assert_fails(read("[{}\n{}]", &plain()), 1, 2, "','");
    assert_fails(read("```json\n{\"a\":1,\"b\":2}\n```", &plain()), 0, 1, "JSON object");
    assert_fails(read("{\"ID \":1}\n{\"di\":2}", &keyed("id")), 1, 2, "no field \"id\"");
}

#[test]
fn every_csv_dialect_gives_the_clean_result() {
    let files = [
        "id;name;zip\r\n1;Zoë;007\r\n2;Bo, €;\r\n",
        "id\tname\tzip\r1\tZoë\t007\r2\tBo, €\t",
        "id|name|zip\n\n1|Zoë|007\n  \n||\n2|Bo, €|\n\n",
        "sep=:\nid:name:zip\n1:Zoë:007\n2:Bo, €:\n",
        "Staff\nid,name,zip\n1,Zoë,007\n2,\"Bo, €\",\n",
        "Staff, 2024;;\n;;\nid;name;zip\n1;Zoë;007\n2;Bo, €;\n",
        "Exported by,Ada\nOn,Monday\n\nid,name,zip\n1,Zoë,007\n2,\"Bo, €\",\n",
        "id,name,zip,,\n1,Zoë,007,,\n2,\"Bo, €\",\n",
        "id, name, zip\n1, Zoë, 007\n2, \"Bo, €\", \n",
        "id ,name ,zip \n1,Zoë,007\n2,\"Bo, €\",\n",
        "\"id\",\"name\",\"zip\"\n\"1\",\"Zoë\",\"007\"\n\"2\",\"Bo, €\",\"\"\n",
    ];
    for file in files {
        assert_reads(file, &plain(), &CLEAN_RECORDS);
        assert_reads(file, &keyed(" ID"), &CLEAN_RECORDS);
    }
    assert_reads(format!("Staff, March 2024\n{CLEAN}"), &keyed("id"), &CLEAN_RECORDS);
    let third_line = ReadOptions { header_line: Some(3), ..plain() };
    assert_reads(format!("\"a,b,c\nd,e,f\n{CLEAN}"), &third_line, &CLEAN_RECORDS);
}

#[test]
fn values_are_not_mistaken_for_layout() {
    assert_reads("a;b\n1,5;2,5\n", &plain(), &[r#"{"a":"1,5","b":"2,5"}"#]);
    assert_reads("[a],[b]\nx|y|z, 5\" \n", &plain(), &[r#"{"[a]":"x|y|z","[b]":" 5\" "}"#]);
    assert_reads("tag\na|b\nc;d\n", &keyed("tag"), &[r#"{"tag":"a|b"}"#, r#"{"tag":"c;d"}"#]);
    assert_reads(",a\n0,\"\"\n", &plain(), &[r#"{"column_1":"0","a":""}"#]);
    let unquoted = ReadOptions { quotes: Some(false), format: Some(Format::Tsv), ..plain() };
    assert_reads("a\tb\n\"x\" y\t\"\n", &unquoted, &[r#"{"a":"\"x\" y","b":"\""}"#]);
    let keeping = ReadOptions { keep_empty: Some(true), trim: Some(true), ..plain() };
    assert_reads("a,b\n 1 ,\n", &keeping, &[r#"{"a":"1","b":""}"#]);
}

#[test]
fn bad_csv_names_its_line_and_cause() {
    assert_fails(read("a,b\n1,\"x\ny\"\n2,\"z\n3,w\n", &plain()), 1, 4, "never closed");
    assert_fails(read("a,b\n1,2\n2,\"z\n3,\"w\"\n", &plain()), 1, 3, "not closed properly");
    assert_fails(read("a,b\r\n1,2\r\nx,y,z\r\n", &plain()), 1, 3, "3 field(s)");
    assert_fails(read("a,b\nx,y,z\nx,y,z\n", &plain()), 0, 2, "3 field(s)");
    assert_fails(read("a,b,c\n1,2,3\n4,5\n", &plain()), 1, 3, "2 field(s)");
    assert_fails(read("a,b,a\n1,2,3\n", &plain()), 0, 1, "duplicate name \"a\"");
    assert_fails(read("a,,c\n1,,3\n1,2,3\n", &plain()), 1, 3, "no name");
    assert_fails(read("a,b\n1,2\n", &keyed("id")), 0, 1, "no column \"id\"");
    assert_fails(read("word,n\nthe,5\nid,3\nof,2\n", &keyed("id")), 0, 1, "no column \"id\"");
    assert_fails(read("Id,ID\n1,2\n", &keyed("id")), 0, 1, "spell it exactly");
    assert_fails(read("id,ID\n1,2\n,3\n", &keyed("id")), 1, 3, "is empty");
}

#[test]
fn types_lose_nothing() {
    let file =
        "a,b,c,d,e,f,g,h\n007,-12,1.50,TRUE,12E3,18446744073709551615,0.1234567890123456789,\"5\"";
    let inferred = r#"{"a":"007","b":-12,"c":1.5,"d":true,"e":"12E3","f":"18446744073709551615","g":"0.1234567890123456789","h":"5"}"#;
    assert_reads(file, &typed("auto"), &[inferred]);
    let asked = typed("auto,A:text,n:i:integer,j:json");
    assert_reads("a,n:i,j\n1,2.0,[1]\n", &asked, &[r#"{"a":"1","n:i":2,"j":[1]}"#]);
    assert_fails(read("a,b\n7,\n007,\n", &typed("a:integer")), 1, 3, "leading zero");
    assert_fails(read("{}", &keyed("id")), 0, 1, "no field");
    assert!(read("{}", &typed("auto")).1.unwrap().detail.contains("is for CSV"));
}

proptest! {
    #[test]
    fn reads_what_a_csv_library_writes(
        rows in prop::collection::vec(["[a,;\"\r\n é|\t]{0,4}", "[a,;\"\r\n é|\t]{0,4}"], 0..6),
        separator in prop::sample::select(b",;\t|".to_vec()),
    ) {
        let mut writer = csv::WriterBuilder::new().delimiter(separator).from_writer(Vec::new());
        writer.write_record(["id", "x", "y"]).unwrap();
        let mut expected = Vec::new();
        for [x, y] in &rows {
            writer.write_record(["1", x, y]).unwrap();
            let fields = [("id", "1"), ("x", x), ("y", y)].map(|(n, v)| (n.to_owned(), v.into()));
            expected.push(Value::Object(fields.into_iter().collect()).to_string());
        }
        let options = ReadOptions { keep_empty: Some(true), ..plain() };
        prop_assert_eq!(read(writer.into_inner().unwrap(), &options), (expected, None));
    }

    #[test]
    fn any_bytes_are_read_or_refused_however_they_arrive(
        bytes in prop::collection::vec(prop::sample::select(b"a1,;\"\r\n {}[]:\\\0\xC3\xA9\xFF\xFE".to_vec()), 0..40),
    ) {
        let (_, error) = read(bytes, &plain());
        prop_assert!(error.is_none_or(|error| error.kind == ErrorKind::BadRequest));
    }
}
