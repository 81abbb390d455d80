//! Putting, getting, patching, deleting and inserting.

use plait_tests::{Api, on_one_and_three};
use serde_json::json;

use super::Collection;

async fn a_document_is_put_patched_and_deleted(api: Api) {
    let people = Collection::new(&api);
    people.get("ada").await.problem(404, "not_found");
    people.patch("ada", json!({"$set": {"a": 1}})).await.problem(404, "not_found");

    let stored = r#"{"_id":"ada","b":1,"a":2}"#;
    assert_eq!(people.put("ada", r#"{"b": 1, "a": 2}"#).await.expect(200).text(), stored);
    let read = people.get("ada").await.expect(200);
    assert_eq!((&*read.text(), &*read.header("content-type")), (stored, "application/json"));

    let update = json!({"$inc": {"a": 3}, "$set": {"c.d": true}, "$unset": {"b": ""}});
    let patched = r#"{"_id":"ada","a":5,"c":{"d":true}}"#;
    assert_eq!(people.patch("ada", update).await.expect(200).text(), patched);
    assert_eq!(people.delete("ada").await.expect(200).text(), patched);
    people.get("ada").await.problem(404, "not_found");
    people.delete("ada").await.problem(404, "not_found");
}

async fn values_are_exact_or_refused(api: Api) {
    let values = Collection::new(&api);
    let exact = r#"{"n":9007199254740993,"_id":"a","whole":1.0,"small":5e-324,"zero":-0.0}"#;
    values.put("a", exact).await.ok();
    assert_eq!(values.get("a").await.text(), exact);

    let canonical = r#"{"n": {"$numberLong": "-5"}, "at": {"$date": {"$numberLong": "1500"}}}"#;
    let relaxed = r#"{"_id":"b","n":-5,"at":{"$date":"1970-01-01T00:00:01.500Z"}}"#;
    assert_eq!(values.put("b", canonical).await.text(), relaxed);

    for (body, cause) in [
        (r#"{"n": 18446744073709551615}"#, "line 1, column 7: this integer does not fit"),
        ("{\n  \"a\": 1,\n}", "line 3, column 1"),
        (r#"{"a": 1, "a": 2}"#, "twice"),
        (r#"{"$set": {"a": 1}}"#, "PATCH"),
        ("[]", "not an array"),
        ("", "the text ends"),
    ] {
        values.put("c", body).await.problem(400, "bad_request").mentions(cause);
    }
    values.get("c").await.problem(404, "not_found");
}

async fn odd_keys_are_stored_as_themselves(api: Api) {
    let keys = Collection::new(&api);
    let spellings = [
        ("a+b", "a+b"),
        ("a%20b", "a b"),
        ("a%2Fb", "a/b"),
        ("a%252Fb", "a%2Fb"),
        ("%C3%BC", "ü"),
        ("a%00b", "a\0b"),
        ("a", "a"),
        ("7", "7"),
        ("007", "007"),
    ];
    for (in_url, id) in spellings {
        keys.put(in_url, json!({"is": id})).await.ok();
    }
    for (in_url, id) in spellings {
        assert_eq!(keys.get(in_url).await.json(), json!({"_id": id, "is": id}));
        assert_eq!(keys.ids(json!({"filter": {"_id": id}})).await, json!([id]));
    }
}

async fn an_id_is_found_by_its_text(api: Api) {
    let digits = "55f14312c7447c3da7051b26";
    let things = Collection::holding(&api, json!([{"_id": 1}, {"_id": {"$oid": digits}}])).await;
    assert_eq!(things.put("1", json!({"n": 2})).await.json(), json!({"_id": 1, "n": 2}));
    assert_eq!(things.get(digits).await.json(), json!({"_id": {"$oid": digits}}));

    for twin in ["1", digits] {
        things.post("docs", json!({"_id": twin})).await.problem(409, "duplicate_key");
        things.put(twin, json!({"_id": twin})).await.problem(409, "duplicate_key");
        assert_eq!(things.count(json!({"_id": twin})).await, 0);
    }
    assert_eq!(things.count(json!({"_id": 1.0})).await, 1);
    things.put("1", json!({"_id": 2})).await.problem(400, "bad_request").mentions("the URL");
    things.patch("1", json!({"$set": {"_id": 2}})).await.problem(400, "bad_request");
    things.post("docs", json!({"_id": ""})).await.problem(400, "bad_request");
    things.post("docs", json!({"_id": [1]})).await.problem(422, "unsupported").mentions("array");
}

async fn an_insert_is_all_or_nothing(api: Api) {
    let things = Collection::new(&api);
    let inserted = things.post("docs", json!([{"n": 0}, {"_id": 5}, {"n": 2}])).await.expect(201);
    let ids = inserted.json()["ids"].clone();
    assert_eq!(ids[1], 5);
    for index in [0, 2] {
        let found = things.get(ids[index]["$oid"].as_str().unwrap()).await.json();
        assert_eq!(found, json!({"_id": ids[index], "n": index}));
    }

    things.post("docs", json!([{"_id": 6}, {"_id": 5}])).await.problem(409, "duplicate_key");
    things.post("docs", json!([{"_id": 6}, {"_id": "6"}])).await.problem(409, "duplicate_key");
    things
        .post("docs", json!([{"_id": 6}, 7]))
        .await
        .problem(400, "bad_request")
        .mentions("item 1");
    assert_eq!(things.post("docs", "[]").await.expect(201).json(), json!({"ids": []}));
    assert_eq!(things.count(json!({})).await, 3);
}

async fn a_refused_patch_changes_nothing(api: Api) {
    let document = json!({"_id": 1, "list": [1], "n": i64::MAX});
    let things = Collection::holding(&api, &document).await;
    for (update, status, code) in [
        (json!({"$set": {"a": 1, "list.-1": 0}}), 400, "bad_request"),
        (json!({"$set": {"a": 1, "list.999999999": 0}}), 400, "bad_request"),
        (json!({"$set": {"a": 1}, "$inc": {"n": 1}}), 422, "query_failed"),
        (json!({"$set": {"a": 1}, "$append": {"list": 1}}), 422, "unsupported"),
        (json!({"a": 1}), 400, "bad_request"),
    ] {
        things.patch("1", update).await.problem(status, code);
    }
    assert_eq!(things.get("1").await.json(), document);
}

async fn writes_honour_etags(api: Api) {
    let notes = Collection::new(&api);
    let failed = "precondition_failed";
    notes.put("a", "{}").header("if-match", "*").await.problem(412, failed);
    let first = notes.put("a", "{}").header("if-none-match", "*").await.ok().header("etag");
    notes.put("a", "{}").header("if-none-match", "*").await.problem(412, failed);
    assert_eq!(notes.get("a").await.header("etag"), first);
    notes.get("a").header("if-none-match", &first).await.expect(304);

    let increment = || notes.patch("a", json!({"$inc": {"n": 1}}));
    let second = increment().header("if-match", &first).await.ok().header("etag");
    increment().header("if-match", &first).await.problem(412, failed);
    notes.put("a", "{}").header("if-match", &first).await.problem(412, failed);
    notes.delete("a").header("if-match", &first).await.problem(412, failed);
    assert_eq!(notes.get("a").header("if-none-match", &first).await.expect(200).json()["n"], 1);
    notes.delete("a").header("if-match", &second).await.ok();
    increment().header("if-match", &second).await.problem(412, failed);
}

on_one_and_three!(
    a_document_is_put_patched_and_deleted,
    values_are_exact_or_refused,
    odd_keys_are_stored_as_themselves,
    an_id_is_found_by_its_text,
    an_insert_is_all_or_nothing,
    a_refused_patch_changes_nothing,
    writes_honour_etags,
);
