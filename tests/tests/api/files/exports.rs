use std::io::Read;

use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use crate::tables::{all_rows, new_table};

async fn an_import_reads_back_what_an_export_writes(api: Api) {
    let table = new_table(&api);
    let first = json!({"a.b": {"f": "=1+1", "n": 5, "empty": ""}, "g": {"t:json": "x,\"y\"\n"}});
    api.patch(&format!("{table}/rows/@r"), first).await.ok();
    api.patch(&format!("{table}/rows/s"), json!({"a.b": {"f": "007", "n": "5"}})).await.ok();
    let csv = api.get(&format!("{table}/export")).header("accept", "text/csv").await.ok();
    assert_eq!(
        csv.text(),
        "key,cells.a%2Eb.empty,cells.a%2Eb.f,cells.a%2Eb.n:json,cells.g.t%3Ajson\n\
         '@r,\"\",'=1+1,5,\"x,\"\"y\"\"\n\"\n\
         s,,007,\"\"\"5\"\"\",\n"
    );
    let lines = api.get(&format!("{table}/export")).await.ok();
    let zipped = api.get(&format!("{table}/export")).header("accept-encoding", "br, gzip").await;
    let mut unzipped = String::new();
    flate2::read::GzDecoder::new(&zipped.body[..]).read_to_string(&mut unzipped).unwrap();
    assert_eq!((zipped.header("content-encoding").as_str(), unzipped), ("gzip", lines.text()));

    for (file, query) in [(&csv, ""), (&csv, "?key=key"), (&lines, ""), (&zipped, "?key=key")] {
        let copy = new_table(&api);
        api.post(&format!("{copy}/import{query}"), file.body.clone()).await.ok();
        assert_eq!(all_rows(&api, &copy, "").await, all_rows(&api, &table, "").await);
    }
}

async fn a_table_that_no_one_wrote_exports_as_empty(api: Api) {
    let export = format!("{}/export", new_table(&api));
    assert_eq!(api.get(&export).await.expect(200).text(), "");
    assert_eq!(api.get(&export).query("format", "csv").await.expect(200).text(), "key\n");
    api.get(&export).query("format", "xml").await.problem(400, "bad_request");
}

on_one_and_three!(
    an_import_reads_back_what_an_export_writes,
    a_table_that_no_one_wrote_exports_as_empty,
);
