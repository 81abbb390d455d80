use futures::TryStreamExt;
use plait_client::tables::{
    Address, Cells, Condition, Declaration, Family, Increment, Mutation, Row, Selection, Table,
    Timing, Version,
};
use plait_client::{
    ErrorKind, FileFormat, ImportOptions, Options, Precondition, Timestamp, Upload,
};
use plait_tests::{Api, on_one_and_three};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::Kind;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Person {
    info: Info,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Info {
    name: String,
}

async fn the_client_reads_and_writes_typed_rows(api: Api) {
    let people = api.client().table(api.name("people"));
    assert_eq!(people.declaration().await.unwrap(), None);
    let declaration = Declaration::new().family("info", Family::new().max_versions(2));
    assert_eq!(people.declare(&declaration).await.unwrap().families, declaration.families);

    let named = |name: &str| Person { info: Info { name: name.into() } };
    people.patch("a/b", &named("Byron")).await.unwrap();
    let read = people.select::<Person>("a/b", &Selection::all()).await.unwrap().unwrap();
    let unchanged = people.with(Options::new().precondition(Precondition::Matches(read.etag)));
    assert!(unchanged.patch("a/b", &named("Lovelace")).await.unwrap().is_some());
    let stale = unchanged.patch("a/b", &named("King")).await.unwrap_err();
    assert_eq!(stale.kind(), ErrorKind::PreconditionFailed);
    assert_eq!(people.get::<Person>("a/b").await.unwrap().unwrap().cells, named("Lovelace"));

    let history = Selection::family("info").versions(5);
    let row = people.select::<Cells<Vec<Version<String>>>>("a/b", &history).await.unwrap().unwrap();
    let names: Vec<_> = row.value.cells["info"]["name"].iter().map(|v| v.value.as_str()).collect();
    assert_eq!(names, ["Lovelace", "Byron"]);

    let visit = Increment::new("info", "a,b", 2).max(3);
    assert_eq!(people.increment("a/b", &visit).await.unwrap(), 2);
    let refused = people.increment("a/b", &visit).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::ConstraintViolated);
    let unvisited = [Condition::absent(Address::new("info", "a,b"))];
    let reset = Mutation::new().delete(Selection::all());
    assert!(!people.check_and_mutate("a/b", &unvisited, Some(&reset), None).await.unwrap());
    assert_eq!(people.cell("a/b", "info", "a,b").await.unwrap(), Some(2));
    people.delete("a/b", &Selection::all()).await.unwrap();
    assert_eq!(people.get::<Person>("a/b").await.unwrap(), None);
}

async fn table(api: &Api, kind: Kind, families: serde_json::Value) -> Table {
    api.client().table(kind.table_of(api, families).await.trim_start_matches("/v1/tables/"))
}

async fn the_client_mutates_slices_and_filters(api: Api, kind: Kind) {
    let table = table(&api, kind, json!({"old": {}})).await;
    _ = table.set_family("f", &Family::new().super_columns()).await.unwrap();
    assert!(table.drop_family("old").await.unwrap().families.keys().eq(["f"]));
    let set = |n: u32| Mutation::new().cells(&json!({"f": {"s": {"a": n, "b": n, "c": n}}}));
    let early = set(1).timing(Timing::new().timestamp(Timestamp(5)).ttl_seconds(3600));
    let inside = || Selection::family("f").super_column("s");
    let trimmed = Mutation::new().delete(inside().column_start("c"));
    table.mutate(&[("x", early), ("y", set(2)), ("y", trimmed)]).await.unwrap();
    let more = Increment::new("f", "a", 5).super_column("s");
    assert_eq!(table.increment("y", &more).await.unwrap(), 7);

    let cells = table.slice("x", inside()).reverse().page_size(2).stream::<u32>();
    let cells = cells.into_vec().await.unwrap();
    assert!(cells.iter().map(|cell| &cell.column).eq(["c", "b", "a"]));
    assert!(cells[0].timestamp == Some(Timestamp(5)) && cells[0].expires.is_some());
    let large = Selection::all().filter(&json!({"value": {"$gt": 1}}));
    let rows = table.get_many::<Cells>(&["x", "y"], &large).await.unwrap();
    let found: Vec<_> = rows.iter().map(|row| Some(&row.as_ref()?.cells["f"]["s"])).collect();
    assert_eq!(found, [None, Some(&json!({"a": 7, "b": 2}))]);

    let cell = Address::new("f", "c").super_column("s");
    let scan = table.scan().matching(Condition::absent(cell.clone())).stream::<Cells>();
    assert!(scan.into_vec().await.unwrap().iter().map(|row| &row.key).eq(["y"]));
    table.put_bytes("y", &cell, vec![255], Timing::new()).await.unwrap();
    assert_eq!(table.bytes("y", &cell).await.unwrap().unwrap(), [255][..]);
}

async fn the_client_imports_scans_and_exports(api: Api, kind: Kind) {
    let table = table(&api, kind, json!({})).await;
    let options = ImportOptions::new().key("id").family("f").types("n:integer");
    let file = Upload::from_bytes("id,n\na,1\nb,2\nc,3\nd,4\ne,x\n");
    let error = table.import(file, &options).await.unwrap_err();
    assert_eq!((error.field("imported"), error.field("line")), (Some(&json!(4)), Some(&json!(6))));

    let scan = table.scan().start("b").reverse().page_size(2).stream::<Cells<u32>>();
    let numbers: Vec<u32> = scan.map_ok(|row| row.cells["f"]["n"]).try_collect().await.unwrap();
    assert_eq!(numbers, [4, 3, 2]);
    let export = table.export(FileFormat::JsonLines).await.unwrap().json_lines::<Row>();
    let keys: Vec<String> = export.map_ok(|row| row.key).try_collect().await.unwrap();
    assert_eq!(keys, ["a", "b", "c", "d"]);
}

on_both_kinds!(the_client_mutates_slices_and_filters, the_client_imports_scans_and_exports);
on_one_and_three!(the_client_reads_and_writes_typed_rows);
