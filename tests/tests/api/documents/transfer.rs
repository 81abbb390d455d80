//! Import and export.

use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::Collection;

async fn an_export_imports_back_unchanged(api: Api) {
    let lines = concat!(
        r#"{"z":1.0,"_id":-3,"text":"a\nb\u0000😀","n":9007199254740993,"a.b":{"":[]}}"#,
        "\n",
        r#"{"_id":"2","at":{"$date":{"$numberLong":"-1"}},"x":{"$numberDouble":"NaN"}}"#,
        "\n",
        r#"{"_id":{"$oid":"55f14312c7447c3da7051b26"},"price":{"$numberDecimal":"1.50"}}"#,
        "\n",
    );
    let array = format!("[\n{}\n]", lines.trim().replace('\n', ",\n"));
    for file in [lines, &array] {
        let things = Collection::new(&api);
        assert_eq!(things.post("import", file).await.expect(200).json(), json!({"imported": 3}));
        assert_eq!(things.export().await, lines);
    }
}

async fn csv_is_text_unless_types_are_asked_for(api: Api) {
    let file = "\u{feff}code;name;age\r\n007;Ada;36\r\n";
    for (options, expected) in [
        ("key=code", r#"{"_id":"007","code":"007","name":"Ada","age":"36"}"#),
        ("key=age&types=age:integer", r#"{"_id":36,"code":"007","name":"Ada","age":36}"#),
    ] {
        let people = Collection::new(&api);
        people.post(&format!("import?{options}"), file).await.ok();
        assert_eq!(people.export().await.trim_end(), expected);
    }
    let people = Collection::new(&api);
    people.post("import", "name\tage\nAda\t36\nAda\t36\n").await.ok();
    assert_eq!(people.count(json!({"name": "Ada", "age": "36"})).await, 2);
    people.post("import", "$oid,a\n1,2\n").await.problem(400, "bad_request").mentions("reserves");
    let two_ids = people.post("import?key=code", r#"{"_id": 1, "code": 2}"#);
    two_ids.await.problem(400, "bad_request").mentions("differs from its key");
}

async fn a_failed_import_says_where_and_can_be_run_again(api: Api) {
    let things = Collection::new(&api);
    let file = |third| format!("{{\"_id\": 1}}\n{{\"_id\": 2}}\n{third}\n{{\"_id\": 4}}\n");
    for (third, status, code) in [
        (r#"{"_id": 3, "n": 18446744073709551615}"#, 400, "bad_request"),
        (r#"{"_id": 3.5}"#, 422, "unsupported"),
        (r#"{"_id": 1, "differs": true}"#, 409, "duplicate_key"),
        (r#"{"_id": "1"}"#, 409, "duplicate_key"),
    ] {
        let refusal = things.post("import", file(third)).await.problem(status, code);
        assert_eq!(refusal.mentions("line 3").json()["imported"], 2);
        assert_eq!(things.export().await, "{\"_id\":1}\n{\"_id\":2}\n");
    }
    assert_eq!(things.post("import", file(r#"{"_id": 3}"#)).await.json(), json!({"imported": 4}));
    assert_eq!(things.ids(json!({})).await, json!([1, 2, 3, 4]));
}

async fn records_that_share_an_id_are_replaced_only_on_request(api: Api) {
    let things = Collection::new(&api);
    let file = "{\"_id\":1,\"v\":\"a\"}\n{\"_id\":1,\"v\":\"b\"}\n";
    let refusal = things.post("import", file).await.problem(409, "duplicate_key");
    refusal.mentions("line 2").mentions("on_duplicate=replace");
    assert_eq!(things.get("1").await.json()["v"], "a");
    things.post("import?on_duplicate=replace", file).await.ok();
    assert_eq!(things.get("1").await.json()["v"], "b");
    things.post("import?on_duplicate=replace", file).await.ok();
    assert_eq!(things.get("1").await.json()["v"], "b");
    things.post("import?on_duplicate=merge", file).await.problem(400, "bad_request");
}

async fn an_import_inside_a_transaction_is_all_or_nothing(api: Api) {
    let things = Collection::new(&api);
    let inside = things.begin().await;
    inside.post("import", "{\"_id\": 1}\n{").await.problem(400, "bad_request");
    inside.post("import", "{\"_id\": 2}").await.ok();
    assert_eq!(things.count(json!({})).await, 0);
    inside.api.commit().await.ok();
    assert_eq!(things.ids(json!({})).await, json!([2]));
}

on_one_and_three!(
    an_export_imports_back_unchanged,
    csv_is_text_unless_types_are_asked_for,
    a_failed_import_says_where_and_can_be_run_again,
    records_that_share_an_id_are_replaced_only_on_request,
    an_import_inside_a_transaction_is_all_or_nothing,
);
