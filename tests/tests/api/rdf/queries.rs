//! The SPARQL Protocol, the answers of queries, and `/triples`.

use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::{Dataset, numbered_triples};

on_one_and_three!(
    a_query_arrives_in_any_form,
    answers_come_in_the_accepted_format,
    graphs_are_chosen_by_the_query_or_the_request,
    terms_keep_their_spelling,
    mixed_values_sort,
    long_patterns_and_paths_are_answered,
    what_is_not_offered_is_refused_by_name,
    every_pattern_finds_exactly_its_triples,
    pages_come_from_one_snapshot,
);

async fn a_query_arrives_in_any_form(api: Api) {
    let dataset = Dataset::with(&api, ":a :p 2").await;
    let path = dataset.path("sparql");
    let query = "ASK { ?s <urn:p>+ ?o FILTER(?o = 1+1 && true) }";
    let form = |body: &str| api.post(&path, body).content_type("application/x-www-form-urlencoded");
    for call in [
        api.get(&path).query("query", query),
        api.post(&path, query),
        form(query),
        form(&format!("query={query}")),
        form("query=ASK+%7B+%3Fs+%3Fp+2+%7D"),
    ] {
        assert_eq!(call.await.expect(200).json()["boolean"], true);
    }
    form("update=INSERT DATA { <urn:b> <urn:p> 3 }").await.expect(204);
    form("INSERT DATA { <urn:c> <urn:p> 4 }").await.expect(204);
    assert_eq!(dataset.count("?s ?p ?o").await, 3);

    api.get(&path).await.problem(400, "bad_request");
    api.get(&path).query("update", "DROP ALL").await.problem(400, "bad_request");
    api.get(&path).query("query", "DROP ALL").await.problem(400, "bad_request");
    form("query=ASK%7B%7D&update=DROP+ALL").await.problem(400, "bad_request");
    form("query=ASK%7B%7D&limit=1").await.problem(400, "bad_request").mentions("limit");
    dataset
        .query("SELECT *\n{ ?s ?p }")
        .await
        .problem(400, "bad_request")
        .mentions("line 2, column");
}

async fn answers_come_in_the_accepted_format(api: Api) {
    let dataset = Dataset::with(&api, ":a :p 'x,é'@fr").await;
    let (select, construct) = ("SELECT ?o { ?s ?p ?o }", "CONSTRUCT WHERE { ?s ?p ?o }");
    for (query, media_type, part) in [
        (select, "application/sparql-results+json", r#""value":"x,é","xml:lang":"fr""#),
        (select, "application/sparql-results+xml", r#"<literal xml:lang="fr">x,é</literal>"#),
        (select, "text/csv", "o\r\n\"x,é\"\r\n"),
        (select, "text/tab-separated-values", "?o\n\"x,é\"@fr\n"),
        (construct, "application/n-triples", "<urn:a> <urn:p> \"x,é\"@fr .\n"),
        (construct, "application/rdf+xml", "rdf:about=\"urn:a\""),
        ("DESCRIBE :a", "application/ld+json", r#""@id":"urn:a""#),
    ] {
        let reply = dataset.query(query).header("accept", media_type).await.expect(200);
        assert!(reply.header("content-type").starts_with(media_type), "{reply:?}");
        assert!(reply.text().contains(part), "{reply:?}");
    }
    assert!(dataset.query(construct).await.header("content-type").starts_with("text/turtle"));
    dataset.query(select).header("accept", "text/turtle").await.problem(406, "unsupported");
    assert_eq!(Dataset::new(&api).count("?s ?p ?o").await, 0);
}

async fn graphs_are_chosen_by_the_query_or_the_request(api: Api) {
    let dataset =
        Dataset::with(&api, ":a :p 0 GRAPH :g { :a :p 1, 2 } GRAPH :h { :a :p 2, 3 }").await;
    let objects = |from: &str| format!("SELECT ?o {from} {{ ?s ?p ?o }} ORDER BY ?o");
    assert_eq!(dataset.rows(&objects("")).await, ["0"]);
    assert_eq!(dataset.rows(&objects("FROM :g FROM :h")).await, ["1", "2", "3"]);
    assert_eq!(dataset.rows("SELECT ?g { GRAPH ?g { ?s ?p 2 } } ORDER BY ?g").await, [":g", ":h"]);
    assert_eq!(dataset.rows("SELECT ?g FROM NAMED :h { GRAPH ?g { ?s ?p 2 } }").await, [":h"]);
    let each = |inner: &str| format!("SELECT ?g ?v {{ GRAPH ?g {{ {inner} }} }} ORDER BY ?g ?v");
    for (inner, expected) in [
        ("SELECT (COUNT(*) AS ?v) { ?s ?p 1 }", [":g 1", ":h 0"]),
        ("SELECT ?v { ?s ?p ?v } ORDER BY ?v LIMIT 1", [":g 1", ":h 2"]),
        ("VALUES (?g ?v) { (:g 1) (:h 2) (:absent 3) }", [":g 1", ":h 2"]),
        ("?s ?p 2 BIND(BOUND(?g) AS ?v) MINUS { ?t ?q 2 }", [":g false", ":h false"]),
        ("?s ?p ?v MINUS { ?s ?p ?v FILTER(?v = 2) }", [":g 1", ":h 3"]),
    ] {
        assert_eq!(dataset.rows(&each(inner)).await, expected, "{inner}");
    }
    let chosen = dataset.query(&objects("FROM :g")).query("default-graph-uri", "urn:h");
    assert_eq!(chosen.header("accept", "text/csv").await.text(), "o\r\n2\r\n3\r\n");
}

async fn terms_keep_their_spelling(api: Api) {
    let dataset = Dataset::with(&api, ":a :p '+1'^^xsd:int, '01'^^xsd:integer").await;
    let xsd = "<http://www.w3.org/2001/XMLSchema#";
    let stored = [format!(":a :p \"+1\"^^{xsd}int"), format!(":a :p \"01\"^^{xsd}integer")];
    assert_eq!(dataset.statements().await, stored);
    let parts = "SELECT (STR(?o) AS ?text) (DATATYPE(?o) AS ?type) { ?s ?p ?o } ORDER BY ?text";
    assert_eq!(
        dataset.rows(parts).await,
        [format!("\"+1\" {xsd}int"), format!("\"01\" {xsd}integer")]
    );
    assert_eq!(dataset.count("?s ?p ?o FILTER(?o = 1)").await, 2);
    assert_eq!(dataset.count("?s ?p 1").await, 0);
    assert_eq!(dataset.count("?s ?p 01").await, 1);
}

async fn mixed_values_sort(api: Api) {
    let values: String = (0..150).map(|number| format!("{number} '{number}' ")).collect();
    let query = format!("SELECT ?v {{ VALUES ?v {{ {values} :a UNDEF }} }} ORDER BY DESC(?v)");
    let rows = Dataset::new(&api).rows(&query).await;
    assert_eq!(rows[..150], (0..150).rev().map(|number| number.to_string()).collect::<Vec<_>>());
    assert_eq!(rows[299..], ["\"0\"", ":a", ""]);
    let dates = "'2019-12-31'^^xsd:date < ?day && YEAR(?day) = 2020";
    let day = format!("BIND('2020-01-01'^^xsd:date AS ?day) FILTER({dates})");
    assert!(Dataset::new(&api).ask(&day).await);
}

async fn long_patterns_and_paths_are_answered(api: Api) {
    let links = |sigil: &str| -> String {
        (0..40).map(|n| format!("{sigil}n{n} :next {sigil}n{} . ", n + 1)).collect()
    };
    let dataset = Dataset::with(&api, &links(":")).await;
    assert_eq!(dataset.rows(&format!("SELECT ?n0 ?n40 {{ {} }}", links("?"))).await, [":n0 :n40"]);
    assert_eq!(dataset.count(":n0 :next+ ?n").await, 40);
    assert_eq!(dataset.count(":n0 :next|:next [] . :n0 :next* ?n").await, 2 * 41);
    assert_eq!(dataset.rows("SELECT ?n { ?n :next* :absent }").await, [":absent"]);
    let joined = "SELECT (GROUP_CONCAT(CONCAT(REPLACE(STR(?n), 'urn:', ''), '!'); SEPARATOR='') AS ?all) \
                  { { SELECT ?n { :n0 :next|:next/:next ?n } ORDER BY ?n } }";
    assert_eq!(dataset.rows(joined).await, ["\"n1!n2!\""]);
}

async fn what_is_not_offered_is_refused_by_name(api: Api) {
    let dataset = Dataset::with(&api, ":a :p 1").await;
    dataset.update("LOAD :file").await.problem(422, "unsupported").mentions("LOAD");
    dataset.update("LOAD SILENT :file").await.expect(204);
    let hidden = "ASK { FILTER EXISTS { SERVICE :s { ?s ?p ?o } } }";
    dataset.query(hidden).await.problem(422, "unsupported").mentions("SERVICE");
    assert_eq!(dataset.count("?s ?p ?o SERVICE SILENT :s { ?s ?q ?r }").await, 1);
    dataset.query("ASK {}").query("inference", "rdfs").await.problem(422, "unsupported");
    dataset.query("ASK { FILTER(:f(1)) }").await.problem(422, "unsupported").mentions("urn:f");
}

/// Terms are short, long enough for a digest, and too long to be copied into every order.
async fn every_pattern_finds_exactly_its_triples(api: Api) {
    let iri = |letter: &str, length| format!("<urn:{}>", letter.repeat(length));
    let choices = [
        [iri("s", 1), iri("s", 300)],
        [iri("p", 1), iri("p", 300)],
        [iri("s", 1), format!("\"{}\"", "o".repeat(5000))],
        ["default".into(), iri("g", 300)],
    ];
    let all: Vec<[&str; 4]> =
        (0..16).map(|bits| std::array::from_fn(|at| &*choices[at][bits >> at & 1])).collect();
    let line = |[s, p, o, g]: &[&str; 4]| format!("{s} {p} {o} {} .\n", g.replace("default", ""));
    let dataset = Dataset::new(&api);
    api.post(&dataset.path("data"), all.iter().map(line).collect::<String>()).await.expect(204);

    let spelled = |term: &Value| match term["type"].as_str() {
        Some("uri") => format!("<{}>", term["value"].as_str().unwrap()),
        Some(_) => term["value"].to_string(),
        None => "default".into(),
    };
    for (bound, example) in (0..16).flat_map(|bits| [(bits, all[5]), (bits, all[14])]) {
        let is_bound = |at: &usize| bound >> at & 1 == 1;
        let call = (0..4).filter(is_bound).fold(api.get(&dataset.path("triples")), |call, at| {
            call.query(["s", "p", "o", "g"][at], example[at])
        });
        let page = call.await.expect(200).json();
        let triples = page["triples"].as_array().unwrap().iter();
        let mut found: Vec<_> = triples
            .map(|triple| {
                ["subject", "predicate", "object", "graph"].map(|part| spelled(&triple[part]))
            })
            .collect();
        let matches = |quad: &&[&str; 4]| (0..4).filter(is_bound).all(|at| quad[at] == example[at]);
        let mut expected: Vec<_> =
            all.iter().filter(matches).map(|quad| quad.map(String::from)).collect();
        found.sort();
        expected.sort();
        assert!(found == expected, "pattern {bound:04b} found {} triples", found.len());
    }
}

async fn pages_come_from_one_snapshot(api: Api) {
    let dataset = Dataset::new(&api);
    api.post(&dataset.path("data"), numbered_triples("a", 3)).await.expect(204);
    api.post(&dataset.path("data?graph=urn:g"), numbered_triples("b", 4)).await.expect(201);
    let list = || api.get(&dataset.path("triples?s=&p=urn:p&limit=3"));
    let mut page = list().await.expect(200).json();
    dataset.update("DROP ALL; INSERT DATA { :z :p 1 }").await.expect(204);
    let mut subjects = Vec::new();
    loop {
        let triples = page["triples"].as_array().unwrap();
        subjects.extend(triples.iter().map(|triple| triple["subject"]["value"].clone()));
        let Some(cursor) = page["cursor"].as_str() else { break };
        page = list().query("cursor", cursor).await.expect(200).json();
    }
    assert_eq!(
        subjects,
        ["a0", "a1", "a2", "b0", "b1", "b2", "b3"].map(|name| json!(format!("urn:{name}")))
    );
    api.get(&dataset.path("triples?o=plain")).await.problem(400, "bad_request").mentions("quotes");
}
