use plait_core::{ErrorKind, Limits, Result};
use proptest::prelude::*;

use crate::{Binary, Decimal, ObjectId, Parser, Regex, Value};

fn parse(text: &str) -> Result<Value> {
    Parser::extended(&Limits::default()).parse(text.as_bytes())
}

fn parse_plain(text: &str) -> Result<Value> {
    Parser::plain(&Limits::default()).parse(text.as_bytes())
}

fn decimal(text: &str) -> Decimal {
    Decimal::parse(text).unwrap()
}

/// The rows of a table with ` => ` between its two columns.
fn rows(table: &str) -> impl Iterator<Item = (&str, &str)> {
    table.trim().lines().map(|row| row.trim().split_once(" => ").unwrap())
}

#[test]
fn writes_what_it_reads_in_relaxed_form() {
    let table = r#"
        { "b": 1, "a": [ ], "": {} } => {"b":1,"a":[],"":{}}
        [9007199254740993, -9223372036854775808] => [9007199254740993,-9223372036854775808]
        [1.0, 1e2, 1E+21, -0, 0e-999, 0.1, 5e-324] => [1.0,100.0,1e21,-0.0,0.0,0.1,5e-324]
        "\u00fc\ud83d\ude00\/\b\u0000\n" => "ü😀/\u0008\u0000\n"
        {"$numberLong": "9223372036854775807"} => 9223372036854775807
        [{"$numberInt": "-7"}, {"$numberDouble": "3"}] => [-7,3.0]
        {"$numberDouble": "-Infinity"} => {"$numberDouble":"-Infinity"}
        {"$numberDecimal": "1.50"} => {"$numberDecimal":"1.50"}
        {"$numberDecimal": "-.00000012"} => {"$numberDecimal":"-1.2E-7"}
        {"$numberDecimal": "1e6112"} => {"$numberDecimal":"1.0E+6112"}
        {"$oid": "00F14312c7447c3da7051b26"} => {"$oid":"00f14312c7447c3da7051b26"}
        {"$date": "2024-05-17T11:30:00.250000+02:00"} => {"$date":"2024-05-17T09:30:00.250Z"}
        {"$date": "2024-05-17T09:30:00.000-0100"} => {"$date":"2024-05-17T10:30:00Z"}
        {"$date": "9999-12-31T23:59:59.999Z"} => {"$date":"9999-12-31T23:59:59.999Z"}
        {"$date": {"$numberLong": "1000"}} => {"$date":"1970-01-01T00:00:01Z"}
        {"$date": "1969-12-31T23:59:59.999Z"} => {"$date":{"$numberLong":"-1"}}
        {"$binary": "AQI=", "$type": "5"} => {"$binary":{"base64":"AQI=","subType":"05"}}
        {"$uuid": "00000000-0000-0000-0000-0000000000ff"} => {"$binary":{"base64":"AAAAAAAAAAAAAAAAAAAA/w==","subType":"04"}}
        {"$regularExpression": {"options": "mi", "pattern": "a"}} => {"$regularExpression":{"pattern":"a","options":"im"}}
        {"$timestamp": {"i": 2, "t": 4294967295}} => {"$timestamp":{"t":4294967295,"i":2}}
        {"$ref": "people", "$id": {"$minKey": 1}} => {"$ref":"people","$id":{"$minKey":1}}
    "#;
    for (input, output) in rows(table) {
        assert_eq!(parse(input).unwrap().to_string(), output);
    }
}

#[test]
fn refuses_with_the_place_and_the_cause() {
    let table = r#"
        {"n": 18446744073709551615} => column 7: this integer does not fit
        -9223372036854775809 => column 1: this integer does not fit
        [1e999] => column 2: this number is outside the range
        [1e-999] => column 2: this number is outside the range
        [007] => column 2: a number cannot start with 0
        ["ü", {"a": 1, "a": 2}] => column 7: this object has the field "a" twice
        [1,] => column 4: expected a JSON value, found ']'
        {"a": 1,} => column 9: expected a field name
        {"a": 1} x => column 10: expected the end of the text
        {"a": "b => column 9: expected '"', but the text ends
        "\ud83d" => column 2: this escape is half of a surrogate pair
        "C:\dir" => column 4: unknown escape
        [{"$oid": "12"}] => column 2: $oid takes
        {"a": 1, "$date": 0} => column 1: $date must be the only field
        {"$date": "2024-05-17T09:30:00"} => column 1: $date takes
        {"$date": "2024-05-17T09:30:00.0001Z"} => column 1: $date takes
        {"$date": "2016-12-31T23:59:60Z"} => column 1: $date takes
        {"$numberInt": "2147483648"} => column 1: $numberInt takes
        {"$numberLong": "9223372036854775808"} => column 1: $numberLong takes
        {"$numberDecimal": "1.0000000000000000000000000000000001"} => column 1: $numberDecimal takes
        {"$symbol": "a"} => column 1: the Extended JSON type $symbol is not supported
    "#;
    for (input, message) in rows(table) {
        let detail = parse(input).unwrap_err().detail;
        assert!(detail.starts_with(&format!("line 1, {message}")), "{input}: {detail}");
    }
}

#[test]
fn counts_places_from_where_the_text_starts() {
    let limits = Limits::default();
    let detail = |text| Parser::plain(&limits).starting_at(7, 5).parse(text).unwrap_err().detail;
    assert!(detail(b"[x]").starts_with("line 7, column 6: "));
    assert_eq!(detail(b"[\n\"\xff\"]"), "line 8, column 2: the text is not UTF-8");
}

#[test]
fn finds_a_repeated_name_among_many() {
    let fields: String = (0..100).map(|index| format!("\"f{index}\":0,")).collect();
    assert!(parse(&format!("{{{fields}\"g\":0}}")).is_ok());
    assert!(parse(&format!("{{{fields}\"f42\":0}}")).unwrap_err().detail.contains("\"f42\" twice"));
}

#[test]
fn plain_json_has_no_type_markers() {
    let text = r#"{"$date":"soon","$oid":{"$numberLong":"1"}}"#;
    assert_eq!(parse_plain(text).unwrap().to_string(), text);
}

#[test]
fn nesting_stops_at_the_limit_and_wrappers_do_not_count() {
    let nested = |levels, core| format!("{}{core}{}", "[".repeat(levels), "]".repeat(levels));
    assert_eq!(parse(&nested(100, r#"{"$date":{"$numberLong":"-1"}}"#)).unwrap().nesting(), 100);
    assert!(parse_plain(&nested(100, "1")).is_ok());
    for text in [nested(101, "1"), nested(100, "{}"), "[".repeat(50_000), "{\"a\":".repeat(50_000)]
    {
        for error in [parse(&text).unwrap_err(), parse_plain(&text).unwrap_err()] {
            assert_eq!(error.kind, ErrorKind::BadRequest);
            assert!(error.detail.contains("max_nesting"), "{error}");
        }
    }
    let limits = Limits::default();
    assert!(Parser::extended(&limits).envelope(1).parse(nested(101, "1").as_bytes()).is_ok());
}

#[test]
fn orders_values_as_mongodb_does() {
    // Ascending, with equal values on one line.
    let ladder = r#"
        {"$minKey": 1}
        null
        {"$numberDouble": "NaN"}, {"$numberDecimal": "NaN"}
        {"$numberDouble": "-Infinity"}, {"$numberDecimal": "-Infinity"}
        {"$numberDecimal": "-1E+400"}
        -9223372036854775808, -9223372036854775808.0
        -1.5, {"$numberDecimal": "-1.50"}
        0, 0.0, -0.0, {"$numberDecimal": "-0E+5"}
        {"$numberDecimal": "1E-400"}
        {"$numberDecimal": "0.1"}
        0.1
        9007199254740992, 9007199254740992.0
        9007199254740993, {"$numberDecimal": "9007199254740993"}
        9223372036854775807
        9223372036854775808.0
        {"$numberDouble": "Infinity"}
        ""
        "Z"
        "a"
        {}
        {"b": 1}, {"b": 1.0}
        {"b": 1, "a": 1}
        {"a": "text"}
        []
        [1, 2]
        [2]
        {"$binary": {"base64": "/w==", "subType": "80"}}
        {"$binary": {"base64": "AAA=", "subType": "00"}}
        {"$oid": "55f14312c7447c3da7051b26"}
        false
        true
        {"$date": -1}
        {"$timestamp": {"t": 1, "i": 9}}
        {"$timestamp": {"t": 2, "i": 0}}
        {"$regularExpression": {"pattern": "a", "options": ""}}
        {"$maxKey": 1}
    "#;
    let mut ranked = Vec::new();
    for (rank, line) in ladder.trim().lines().enumerate() {
        let Value::Array(equals) = parse(&format!("[{line}]")).unwrap() else { unreachable!() };
        ranked.extend(equals.into_iter().map(|value| (rank, value)));
    }
    for (rank, value) in &ranked {
        for (other_rank, other) in &ranked {
            assert_eq!(value.compare(other), rank.cmp(other_rank), "{value} and {other}");
        }
    }
}

fn values() -> impl Strategy<Value = Value> {
    let text = || prop::collection::vec(any::<char>(), 0..4).prop_map(String::from_iter);
    let scalar = prop_oneof![
        prop::sample::select(vec![Value::Null, Value::Bool(true), Value::MinKey, Value::MaxKey]),
        any::<i64>().prop_map(Value::Integer),
        any::<f64>().prop_map(Value::Double),
        text().prop_map(Value::String),
        (any::<i64>(), -50..50).prop_map(|(digits, exponent)| {
            Value::Decimal(Box::new(decimal(&format!("{digits}e{exponent}"))))
        }),
        any::<[u8; 12]>().prop_map(|bytes| Value::ObjectId(ObjectId(bytes))),
        (any::<i64>(), 0..32).prop_map(|(time, shift)| Value::Date(time >> shift)),
        any::<(u8, Vec<u8>)>()
            .prop_map(|(subtype, bytes)| Value::Binary(Box::new(Binary { subtype, bytes }))),
        text().prop_map(|pattern| Value::Regex(Box::new(Regex { pattern, options: "i".into() }))),
    ];
    scalar.prop_recursive(3, 16, 4, move |inner| {
        prop_oneof![
            prop::collection::vec(inner.clone(), 0..4).prop_map(Value::Array),
            prop::collection::btree_map(text(), inner, 0..4)
                .prop_map(|fields| Value::Object(fields.into_iter().rev().collect())),
        ]
    })
}

proptest! {
    #[test]
    fn reads_back_what_it_writes(value in values()) {
        let text = value.to_string();
        prop_assert!(serde_json::from_str::<serde_json::Value>(&text).is_ok());
        prop_assert_eq!(parse(&text).unwrap(), value);
    }

    #[test]
    fn accepts_only_what_another_parser_reads_alike(value in values(), cut: prop::sample::Index, byte: u8) {
        let mut text = value.to_json();
        let place = cut.index(text.len());
        text[place] = byte;
        if let Ok(ours) = Parser::plain(&Limits::default()).parse(&text) {
            let theirs: serde_json::Value = serde_json::from_slice(&text).unwrap();
            prop_assert_eq!(serde_json::from_slice::<serde_json::Value>(&ours.to_json()).unwrap(), theirs);
        }
    }

    #[test]
    fn integers_meet_doubles_as_their_exact_digits_do(integer: i64, shift in 0u32..64, step in -2i64..3) {
        let integer: i64 = integer >> shift;
        let double = Value::Double(integer.saturating_add(step) as f64);
        let exact = Value::Decimal(Box::new(integer.into()));
        prop_assert_eq!(Value::Integer(integer).compare(&double), exact.compare(&double));
    }
}

#[test]
fn the_short_cut_for_stored_values_reads_as_the_parser_does() {
    let numbers = ["0", "-0", "-7", "1.0", "1e3", "999999999999999999", "9223372036854775807"];
    for text in numbers.into_iter().chain(["true", "false", "null", "", "1x"]).map(str::as_bytes) {
        assert_eq!(Parser::stored_value(text), Parser::stored().parse(text).ok());
    }
}

#[test]
fn names_are_the_same_only_if_every_byte_is() {
    for length in 0..12 {
        let name = vec![b'a'; length];
        assert!(crate::is_same_name(&name, &name) && !crate::is_same_name(&name, [b'a'; 12]));
        for changed in 0..length {
            let mut other = name.clone();
            other[changed] = b'b';
            assert!(!crate::is_same_name(&name, other));
        }
    }
}
