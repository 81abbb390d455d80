use futures::TryStreamExt;
use plait_client::tables::{Cells, Declaration, Family, Increment, Row, Selection, Version};
use plait_client::{ErrorKind, FileFormat, ImportOptions, Options, Precondition, Upload};
use plait_tests::{Api, on_one_and_three};
use serde::{Deserialize, Serialize};
use serde_json::json;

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
    assert_eq!(people.cell("a/b", "info", "a,b").await.unwrap(), Some(2));
    people.delete("a/b", &Selection::all()).await.unwrap();
    assert_eq!(people.get::<Person>("a/b").await.unwrap(), None);
}

async fn the_client_imports_scans_and_exports(api: Api) {
    let table = api.client().table(api.name("numbers"));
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

on_one_and_three!(the_client_reads_and_writes_typed_rows, the_client_imports_scans_and_exports);
