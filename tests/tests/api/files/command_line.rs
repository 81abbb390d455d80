use std::fs;

use plait_tests::{plait_command, run, scratch_folder, shared};
use serde_json::json;

use super::gzip;
use crate::tables::all_keys;

#[tokio::test]
async fn every_model_goes_out_to_a_file_and_back_in() {
    let (api, folder) = (shared::one_node().await, scratch_folder());
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    for (model, input, text, output) in [
        ("table", "in.TSV.gz", "key\tzip\na\t007\n", "out.csv.gz"),
        ("collection", "in.json.gz", r#"[{"_id": 1, "at": {"$date": 0}}]"#, "out.jsonl"),
        ("rdf", "in.ttl.gz", "@prefix : <urn:x:> . :a :b 1 .", "out.rdf.gz"),
    ] {
        let (name, copy) = (api.name(model), api.name(model));
        fs::write(path(input), gzip(text)).unwrap();
        let imported = api.cli(&["import", model, &name, &path(input)]).await.ok();
        assert!(imported.stdout.starts_with("Imported 1 "), "{imported:?}");
        api.cli(&["export", model, &name, "--output", &path(output)]).await.ok();
        let is_gzip = fs::read(path(output)).unwrap().starts_with(b"\x1F\x8B");
        assert_eq!(is_gzip, output.ends_with(".gz"));

        let mut from_standard_input = plait_command();
        from_standard_input.args(["import", model, &copy, "-", "--url", &api.url()]);
        from_standard_input.stdin(fs::File::open(path(output)).unwrap());
        run(from_standard_input).await.ok();
        let original = api.cli(&["export", model, &name]).await.ok().stdout;
        assert_eq!(original.lines().count(), 1);
        assert_eq!(api.cli(&["export", model, &copy]).await.ok().stdout, original);
    }
}

#[tokio::test]
async fn a_failure_names_its_cause_and_spoils_nothing() {
    let (api, folder) = (shared::one_node().await, scratch_folder());
    let path = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let (name, good, bad) = (api.name("rows"), path("good.csv"), path("bad.jsonl"));
    fs::write(&good, "key,n\nz,1\n").unwrap();
    fs::write(&bad, format!("{}\n{{oops}}\n", json!({"key": "a", "n": 1}))).unwrap();

    api.cli(&["import", "graph", &name, &good]).await.fails_with("neither nodes nor edges");
    api.cli(&["import", "table", &name, &good, &path("absent.csv")]).await.fails_with("absent.csv");
    let stopped = api.cli(&["import", "table", &name, &bad, &good]).await;
    stopped
        .fails_with("bad.jsonl")
        .fails_with("line 2")
        .fails_with("The 1 row before this was stored");
    assert_eq!(all_keys(&api, &format!("/v1/tables/{name}"), "").await, ["a"]);

    api.cli(&["export", "collection", &name, "-o", &good]).await.fails_with("jsonl");
    api.cli(&["export", "table", &name, "-o", &good, "--format", "xml"]).await.fails_with("xml");
    assert_eq!(fs::read_to_string(&good).unwrap(), "key,n\nz,1\n");
}
