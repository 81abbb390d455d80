//! The Rust client's RDF module.

use futures::future::try_join_all;
use plait_client::rdf::{FileOptions, Format, Graph, Pattern, Sparql, Term, Triple};
use plait_client::{Download, ErrorKind, Upload};
use plait_tests::{Api, on_one_and_three};

on_one_and_three!(any_text_stays_one_term, files_and_graphs_move, one_of_many_guests_books);

fn iri(name: &str) -> Term {
    Term::iri(format!("urn:{name}"))
}

async fn text_of(download: Download) -> String {
    let mut bytes = Vec::new();
    download.write_to(&mut bytes).await.unwrap();
    String::from_utf8(bytes).unwrap()
}

async fn any_text_stays_one_term(api: Api) {
    let dataset = api.client().rdf(&api.name("rdf"));
    let tricky = "\" } ; DROP ALL # \\u0022 \\ '''\n\0é😀>";
    let objects = [
        Term::string(tricky),
        Term::tagged(tricky, "en-GB"),
        Term::typed(tricky, "urn:t"),
        7.into(),
        0.5.into(),
    ];
    let triples = objects.map(|object| Triple::new(iri("s"), iri("p"), object).in_graph(iri("g")));
    dataset.insert(&triples).await.unwrap();
    for triple in &triples {
        let pattern = Pattern::new().object(triple.object.clone());
        assert_eq!(
            dataset.triples(pattern).into_vec().await.unwrap(),
            std::slice::from_ref(triple)
        );
        let query = Sparql::new(format!(
            "SELECT ?o {{ ?s ?p ?o, {} FILTER sameTerm(?o, {0}) }}",
            triple.object
        ));
        let solutions = dataset.select(query.default_graph("urn:g")).await.unwrap();
        assert_eq!(solutions.rows, [[("o".to_owned(), triple.object.clone())].into()]);
    }
    let escape = "a> } } ; DROP ALL ; INSERT DATA { GRAPH <urn:g> { <urn:s> <urn:p> <urn:o";
    for object in
        [iri(escape), Term::typed("a", escape), Term::tagged("a", "en . <urn:s> <urn:p> 1")]
    {
        let refused = dataset.insert(&[Triple::new(iri("s"), iri("p"), object)]).await;
        assert_eq!(refused.unwrap_err().kind(), ErrorKind::BadRequest);
    }
    dataset.insert(&[Triple::new(Term::blank(tricky), iri("p"), true)]).await.unwrap();
    dataset.delete(&triples[1..]).await.unwrap();
    let left = dataset.triples(Pattern::new().page_size(1)).into_vec().await.unwrap();
    assert!(matches!(&left[..], [blank, first] if blank.graph.is_none() && *first == triples[0]));
    let by_node = dataset.triples(Pattern::new().subject(left[0].subject.clone()));
    assert_eq!(by_node.into_vec().await.unwrap(), left[..1]);
}

async fn files_and_graphs_move(api: Api) {
    let (dataset, graph) = (api.client().rdf(&api.name("rdf")), Graph::named("urn:g"));
    let options = FileOptions::new().graph(graph.clone()).format(Format::Turtle).base("urn:/");
    let file = |text: &'static str| Upload::from_bytes(text);
    assert_eq!(dataset.import(file("<a> <p> 1, 2 ."), &options).await.unwrap(), 2);
    dataset.replace(file("<b> <p> <o> ."), &options).await.unwrap();
    dataset.add(file("<urn:c> <urn:p> <urn:o> ."), &FileOptions::new()).await.unwrap();

    let exported = dataset.export(&graph, Format::NTriples).await.unwrap();
    assert_eq!(text_of(exported).await, "<urn:/b> <urn:/p> <urn:/o> .\n");
    let built = dataset.construct("CONSTRUCT WHERE { ?s ?p ?o }", Format::NTriples).await.unwrap();
    assert_eq!(text_of(built).await, "<urn:c> <urn:p> <urn:o> .\n");
    assert!(dataset.drop_graph(&graph).await.unwrap());
    assert!(!dataset.drop_graph(&graph).await.unwrap());
}

async fn one_of_many_guests_books(api: Api) {
    let (client, name) = (api.client(), &api.name("rdf"));
    let book = |guest: i64| {
        client.transaction(move |transaction| async move {
            let dataset = transaction.rdf(name);
            if dataset.ask("ASK { <urn:room> <urn:guest> ?guest }").await? {
                return Ok(false);
            }
            dataset.insert(&[Triple::new(iri("room"), iri("guest"), guest)]).await.map(|()| true)
        })
    };
    let booked = try_join_all((0..6).map(book)).await.unwrap();
    assert_eq!(booked.iter().filter(|&&booked| booked).count(), 1);
    assert_eq!(client.rdf(name).triples(Pattern::new()).into_vec().await.unwrap().len(), 1);
}
