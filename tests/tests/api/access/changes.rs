//! What a change feed shows to whom.

use futures::StreamExt;
use plait_client::{ChangeKind, ErrorKind};
use plait_tests::Api;
use serde_json::json;

use super::named_holder;

on_guarded!(a_feed_shows_only_the_granted_families_and_ends_with_its_token);

async fn a_feed_shows_only_the_granted_families_and_ends_with_its_token(admin: Api) {
    let name = admin.name("followed");
    let (table, row) = (format!("/v1/tables/{name}"), format!("/v1/tables/{name}/rows/r"));
    let (reader, token) = named_holder(&admin, &format!("read:table/{name}/open")).await;
    let mut changes = reader.client().table(&name).changes().open().await.unwrap();

    admin.patch(&row, json!({"secret": {"c": 1}})).await.ok();
    admin.patch(&row, json!({"open": {"c": 2}, "secret": {"c": 3}})).await.ok();
    admin.patch(&row, json!({"open": {"c": null}})).await.ok();
    admin.patch(&table, json!({"families": {"secret": null}})).await.ok();
    admin.patch(&table, json!({"families": {"open": null, "other": null}})).await.ok();
    let mut next = async || changes.next().await.unwrap();
    let (inserted, deleted, dropped) =
        (next().await.unwrap(), next().await.unwrap(), next().await.unwrap());
    assert_eq!((inserted.operation, deleted.operation), (ChangeKind::Insert, ChangeKind::Delete));
    assert_eq!(json!(inserted.after.unwrap().cells), json!({"open": {"c": 2}}));
    assert_eq!(dropped.families, ["open"]);

    admin.delete(&format!("/v1/tokens/{token}")).await.ok();
    admin.patch(&row, json!({"open": {"c": 4}})).await.ok();
    assert_eq!(next().await.unwrap_err().kind(), ErrorKind::Unauthenticated);
}
