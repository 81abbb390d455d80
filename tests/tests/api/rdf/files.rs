//! Import and export.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use plait_tests::{Api, Cluster, on_one_and_three, scratch_folder, shared_file};

use super::{Dataset, numbered_triples};

on_one_and_three!(
    every_format_round_trips,
    a_file_from_windows_loads_as_the_clean_one,
    an_import_says_what_it_stored,
);

async fn every_format_round_trips(api: Api) {
    let data = r#":a :p "01"^^xsd:integer, "1.50"^^xsd:decimal, " <é&>\"\r\n"@fr, "", :b ; a :C"#;
    for format in ["turtle", "ntriples", "rdfxml", "nquads", "trig", "jsonld"] {
        let named = if ["nquads", "trig", "jsonld"].contains(&format) {
            "GRAPH :g { :a :p 1 }"
        } else {
            ""
        };
        let original = Dataset::with(&api, &format!("{data} {named}")).await;
        let file = api.get(&original.path("export")).query("format", format).await.expect(200);
        let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
        gzip.write_all(&file.body).unwrap();

        let expected = original.statements().await;
        let (typed, unmarked) = (Dataset::new(&api), Dataset::new(&api));
        let import = api.post(&typed.path("import"), file.body.clone());
        let imported = import.content_type(&file.header("content-type")).await.expect(200);
        assert_eq!(imported.json()["imported"], expected.len());
        api.post(&unmarked.path("import"), gzip.finish().unwrap()).await.expect(200);
        assert_eq!(typed.statements().await, expected, "{format}");
        assert_eq!(unmarked.statements().await, expected, "{format}");
    }
}

async fn a_file_from_windows_loads_as_the_clean_one(api: Api) {
    let text = "@prefix : <urn:> .\r\n:a :p \"café\" .\r\n";
    let marked = format!("\u{FEFF}{text}");
    let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let western: Vec<u8> = text.chars().map(|letter| letter as u8).collect();
    for bytes in [marked.into_bytes(), utf16, western] {
        let dataset = Dataset::new(&api);
        api.post(&dataset.path("import"), bytes).await.expect(200);
        assert_eq!(dataset.statements().await, [":a :p \"café\""]);
    }
}

async fn an_import_says_what_it_stored(api: Api) {
    let (dataset, broken) = (Dataset::new(&api), numbered_triples("a", 3) + "<urn:a> broken .");
    let inside = api.begin().await;
    let undone = inside.post(&dataset.path("import"), &broken).await.problem(400, "bad_request");
    assert_eq!(undone.json()["imported"], 0);
    inside.commit().await.expect(200);
    assert_eq!(dataset.count("?s ?p ?o").await, 0);

    let stopped = api.post(&dataset.path("import"), &broken).await.problem(400, "bad_request");
    let problem = stopped.mentions("line 4, column 9").mentions("3 statements").json();
    assert_eq!((&problem["imported"], &problem["line"]), (&3.into(), &4.into()));
    assert_eq!(dataset.count("?s ?p ?o").await, 3);
}

#[tokio::test]
async fn blank_nodes_stay_themselves_across_batches() {
    let cluster = Cluster::builder().flags(&["--max-transaction-bytes=40000"]).start().await;
    let dataset = Dataset::new(&cluster.api());
    let file =
        format!("_:a <urn:q> \"first\" .\n{}_:a <urn:q> \"last\" .", numbered_triples("a", 400));
    cluster.api().post(&dataset.path("import"), file).await.expect(200);
    assert_eq!(dataset.count("?node :q 'first', 'last'").await, 1);
}

#[tokio::test]
async fn the_command_line_imports_and_exports() {
    let api = plait_tests::shared::one_node().await;
    let (dataset, folder) = (Dataset::new(&api), scratch_folder());
    let [source, target] = ["in.ttl", "out.nt"].map(|name| folder.path().join(name));
    std::fs::write(&source, "<a> <p> <o> .").unwrap();
    let import = ["import", "rdf", &dataset.name, source.to_str().unwrap()];
    api.cli(&import).await.fails_with("option base");
    api.cli(&[&import[..], &["--base", "urn:/"]].concat()).await.ok();
    api.cli(&["export", "rdf", &dataset.name, "--output", target.to_str().unwrap()]).await.ok();
    assert_eq!(std::fs::read_to_string(target).unwrap(), "<urn:/a> <urn:/p> <urn:/o> .\n");
}

#[tokio::test]
async fn schema_org_gives_its_counts_before_and_after_a_kill() {
    let Some(file) = shared_file("data/schemaorg.ttl") else { return };
    let cluster = Cluster::one_node().await;
    let dataset = Dataset::new(&cluster.api());
    cluster.api().cli(&["import", "rdf", &dataset.name, file.to_str().unwrap()]).await.ok();
    let rdfs = "http://www.w3.org/2000/01/rdf-schema#";
    let counts = || async {
        let below = format!("?class <{rdfs}subClassOf>+ <https://schema.org/CreativeWork>");
        let classes = dataset.count(&format!("?class a <{rdfs}Class>")).await;
        (dataset.count("?s ?p ?o").await, classes, dataset.count(&below).await)
    };
    assert_eq!(counts().await, (17_949, 1_010, 176));
    cluster.kill_and_restart().await;
    assert_eq!(counts().await, (17_949, 1_010, 176));
}
