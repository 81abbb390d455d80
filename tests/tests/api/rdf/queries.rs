//! The SPARQL Protocol, the answers of queries, and `/triples`.

use plait_tests::{Api, on_one_and_three};
use serde_json::{Value, json};

use super::{Dataset, numbered_triples};

on_one_and_three!(
    a_query_arrives_in_any_form,
    answers_come_in_the_accepted_format,
    graphs_are_chosen_by_the_query_or_the_request,
    the_endpoint_describes_itself,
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

    api.post(&path, "").await.problem(400, "bad_request");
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
    assert_eq!(dataset.query(select).query("format", "csv").await.text(), "o\r\n\"x,é\"\r\n");
    dataset.query(select).query("output", "pdf").await.problem(400, "bad_request").mentions("pdf");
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

async fn the_endpoint_describes_itself(api: Api) {
    let (dataset, api) = (Dataset::new(&api), api.at(1));
    let describe = || api.get(&dataset.path("sparql"));
    let description = describe().query("inference", "rdfs").await.expect(200).text();
    api.post(&dataset.path("data"), description).content_type("text/turtle").await.expect(204);
    let query = format!(
        "PREFIX sd: <http://www.w3.org/ns/sparql-service-description#> ASK {{ \
         ?service a sd:Service ; sd:endpoint <{}{}> ; sd:supportedLanguage sd:SPARQL11Update ; \
         sd:resultFormat <http://www.w3.org/ns/formats/SPARQL_Results_CSV> ; \
         sd:defaultEntailmentRegime <http://www.w3.org/ns/entailment/RDFS> \
         FILTER NOT EXISTS {{ ?service sd:feature sd:BasicFederatedQuery }} }}",
        api.url(),
        dataset.path("sparql")
    );
    assert_eq!(dataset.query(&query).await.expect(200).json()["boolean"], true);
    let as_xml = describe().header("accept", "application/rdf+xml").await.expect(200);
    assert_eq!(as_xml.header("content-type"), "application/rdf+xml");
    describe().header("accept", "text/csv").await.problem(400, "bad_request").mentions("query");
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

#[tokio::test]
async fn expressions_have_their_standard_values() {
    let dataset = Dataset::new(&plait_tests::shared::one_node().await);
    // An error leaves the cell empty.
    for (expression, expected) in [
        ("10 - 3 - 2 + 1 / 2", "5.5"),
        ("9223372036854775807 + 1", ""),
        ("1 / 0 > 0 || 1e0 / 0 > 0", "true"),
        ("!('NaN'^^xsd:double < 1) && false < true", "true"),
        ("IF(99999999999999999999, 1, 2) + IF('x'^^xsd:int, 10, 20)", "21"),
        ("1 IN (1 / 0, 1.0) && 1 NOT IN ()", "true"),
        ("'2020-01-01'^^xsd:date = '2020-01-01Z'^^xsd:date", ""),
        ("'PT1H'^^xsd:dayTimeDuration < 'PT61M'^^xsd:dayTimeDuration", "true"),
        (r"REPLACE('abc'@en, '(b)', '$1x$10\\$$2')", "\"abxb0$c\"@en"),
        ("REPLACE('a.c', '.', '$', 'q')", "\"a$c\""),
        ("REPLACE('abc', 'b', '$')", ""),
        ("STR(STRDT('01', xsd:integer))", "\"01\""),
        ("BNODE('a') = BNODE('a') && BNODE() != BNODE() && NOW() = NOW()", "true"),
    ] {
        let rows = dataset.rows(&format!("SELECT ({expression} AS ?v) {{}}")).await;
        assert_eq!(rows, [expected], "{expression}");
    }
    let nodes = "SELECT DISTINCT (BNODE('a') AS ?node) { VALUES ?n { 1 2 } }";
    assert_eq!(dataset.rows(nodes).await.len(), 2);
    for (datatype, [early, late]) in [
        ("dateTime", ["2020-01-02T01:00:00+05:00", "2020-01-01T22:00:00Z"]),
        ("time", ["12:00:00+05:00", "08:00:00Z"]),
        ("dayTimeDuration", ["PT9H", "P1D"]),
        ("double", ["-2", "-1e-9"]),
        ("integer", ["09007199254740992", "+9007199254740993"]),
    ] {
        let values = format!("VALUES ?v {{ '{late}'^^xsd:{datatype} '{early}'^^xsd:{datatype} }}");
        let least = dataset.rows(&format!("SELECT (STR(MIN(?v)) AS ?least) {{ {values} }}")).await;
        assert_eq!(least, [format!("\"{early}\"")]);
    }
}

#[tokio::test]
async fn long_terms_join_like_any_others() {
    let (node, text) = (format!("<urn:{}>", "n".repeat(300)), "t".repeat(5000));
    let data = format!(":a :p {node} . :b :p {node} . {node} :q '{text}' . :c :q '{text}'");
    let dataset = Dataset::with(&plait_tests::shared::one_node().await, &data).await;
    let joined = "?a :p ?n . ?n :q ?text . ?other :q ?text FILTER(STRLEN(?text) = 5000)";
    assert_eq!(dataset.count(joined).await, 4);
    assert_eq!(dataset.count("?n :q ?text . ?a ?p ?n FILTER EXISTS { ?any :q ?text }").await, 2);
    assert_eq!(dataset.count(":a (:p|:q|^:q)+ ?end").await, 3);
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
    let dataset = Dataset::new(&api);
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
