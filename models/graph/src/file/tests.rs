use plait_property::json::{Form, write_properties};

use super::*;

/// One line for each item, and one for the error that ends the file.
fn read_with(text: &str, options: &ReadOptions, defaults: &Defaults) -> Vec<String> {
    let id = |id: &FileId| format!("{}/{}", id.group, id.id);
    let mut lines = Vec::new();
    let outcome = read(text.as_bytes(), options, defaults, &Limits::default(), |_, _, item| {
        let (start, properties) = match item {
            Item::Node(FileNode { id: own, node }) => (
                format!("{} {:?}", own.as_ref().map_or("-".into(), id), node.labels),
                node.properties,
            ),
            Item::Edge(edge) => {
                (format!("{} {} {}", id(&edge.start), edge.kind, id(&edge.end)), edge.properties)
            }
            Item::Index(index) => (format!("{} {:?}", index.label, index.properties), Map::new()),
        };
        let mut json = Vec::new();
        write_properties(&mut json, &properties, Form::Typed);
        lines.push(format!("{start} {}", String::from_utf8_lossy(&json)));
        Ok(())
    });
    lines.extend(outcome.err().map(|error| error.detail));
    lines
}

fn lines(text: &str) -> Vec<String> {
    read_with(text, &ReadOptions::default(), &Defaults::default())
}

#[test]
fn neo4j_headings_are_read() {
    assert_eq!(
        lines(
            "no:ID(P){id-type:long},:LABEL,born:date,tags:int[],x:IGNORE,name\n7,A;B;A,1815-12-10,1;2,x,Ada\n"
        ),
        [
            r#"P/7 ["A", "B"] {"born":{"$type":"Date","_value":"1815-12-10"},"name":"Ada","no":7,"tags":[1,2]}"#
        ]
    );
    assert_eq!(
        lines(":START_ID(P);:END_ID;:TYPE;w:float;ok:boolean\n7; x ;KNOWS;2;TRUE\n"),
        [r#"P/7 KNOWS /x {"ok":true,"w":2.0}"#]
    );
}

#[test]
fn gremlin_headings_are_read_in_any_case() {
    assert_eq!(
        lines("~ID,~Label,at:Date(single),n:Int\nv,a,2020-01-02 03:04,\n"),
        [r#"/v ["a"] {"at":{"$type":"DateTime","_value":"2020-01-02T03:04Z"}}"#]
    );
    let edges = "~id,~from,~to,~label,dist:int\n9,1,3,route,809.0\n";
    assert_eq!(lines(edges), [r#"/1 route /3 {"dist":809}"#]);
    let contents = |text: &str| csv_contents(text.as_bytes(), &ReadOptions::default());
    assert_eq!(contents(edges), Some(Contents::Edges));
    assert_eq!(contents("~id,~label\n1,a\n"), Some(Contents::Nodes));
}

#[test]
fn options_stand_in_for_headings() {
    let options = ReadOptions {
        key: Some("CODE".into()),
        types: "auto".parse().ok(),
        ..ReadOptions::default()
    };
    let defaults = Defaults { label: Some("Port".into()), kind: Some("TO".into()) };
    assert_eq!(
        read_with("code,n\nAUS,2\n", &options, &defaults),
        [r#"/AUS ["Port"] {"code":"AUS","n":2}"#]
    );
    assert_eq!(read_with("~from,~to\na,b\n", &ReadOptions::default(), &defaults), ["/a TO /b {}"]);
}

#[test]
fn json_records_are_read() {
    let text = r#"{"type":"index","label":"A","properties":["k"]}
        {"type":"node","id":1,"properties":{"k":{"$type":"Float","_value":"NaN"},"gone":null}}
        {"type":"relationship","label":"R","start":{"id":"1","labels":[]},"end":1}"#;
    assert_eq!(
        lines(text),
        [r#"A ["k"] {}"#, r#"/1 [] {"k":{"$type":"Float","_value":"NaN"}}"#, "/1 R /1 {}"]
    );
}

#[test]
fn what_cannot_be_read_is_refused_with_its_place_and_cause() {
    for (text, cause) in [
        ("a,b\n1,2\n", "neither nodes nor edges"),
        ("~from,x\n1,2\n", "only one end"),
        (":ID,a:nope\n1,2\n", "column \"a:nope\": \"nope\" is not a type"),
        (":ID,a:point\n1,2\n", "point is not supported"),
        (":ID,a,a:int\n1,2,3\n", "an earlier column"),
        (":ID,a:int\n1,2\n2,2.5\n", "line 3: column \"a:int\": \"2.5\" is not a 64-bit integer"),
        (":ID;a:double\n1;2,5\n", "\"2,5\" is not a number"),
        (":ID,a:double\n1,1e999\n", "is not a number"),
        (":ID,a:date\n1,01/02/2024\n", "is not a date"),
        (":ID,a\n,2\n", "line 2: the node's id is empty"),
        ("~from,~to\n1,2\n", "the edge has no type"),
        (r#"{"name":"Ada"}"#, "needs a \"type\""),
        (r#"{"type":"node","name":"Ada"}"#, "\"name\" is unknown"),
        (r#"{"type":"node","properties":{"a":{}}}"#, "the property \"a\""),
    ] {
        let last = lines(text).pop().unwrap();
        assert!(last.contains(cause), "{last}");
    }
}
