//! The Rust client's collections.

use futures::TryStreamExt;
use plait_client::documents::{Declaration, Id, Index, IndexState, Order};
use plait_client::{ErrorKind, ImportOptions, Options, Precondition, Upload};
use plait_tests::{Api, on_one_and_three};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Account {
    #[serde(rename = "_id", skip_serializing_if = "Option::is_none")]
    id: Option<Id>,
    balance: i64,
}

fn account(id: i64, balance: i64) -> Account {
    Account { id: Some(id.into()), balance }
}

async fn reads_and_writes_typed_documents(api: Api) {
    let accounts = api.client().collection::<Account>(api.name("accounts"));
    let id = accounts.insert(&Account { id: None, balance: i64::MAX }).await.unwrap();
    assert!(matches!(id, Id::ObjectId(_)));
    let read = accounts.get_tagged(&id).await.unwrap().unwrap();
    assert_eq!(read.value, Account { id: Some(id.clone()), balance: i64::MAX });
    assert_eq!(accounts.insert(&read.value).await.unwrap_err().kind(), ErrorKind::DuplicateKey);

    let unchanged = accounts.with(Options::new().precondition(Precondition::Matches(read.etag)));
    let patched = unchanged.patch(&id, json!({"$inc": {"balance": -1}})).await.unwrap();
    assert_eq!(patched.balance, i64::MAX - 1);
    let stale = unchanged.put(&id, &read.value).await.unwrap_err();
    assert_eq!(stale.kind(), ErrorKind::PreconditionFailed);

    let etag = accounts.put("a/b ü", &Account { id: None, balance: 1 }).await.unwrap();
    assert_eq!(accounts.get_tagged("a/b ü").await.unwrap().unwrap().etag, etag);
    assert!(accounts.delete(&id).await.unwrap());
    assert!(!accounts.delete(&id).await.unwrap());
    assert_eq!(accounts.get(&id).await.unwrap(), None);
}

async fn queries_stream_their_pages(api: Api) {
    let accounts = api.client().collection::<Account>(api.name("accounts"));
    let all: Vec<_> = (0..7).map(|id| account(id, id % 2)).collect();
    assert_eq!(accounts.insert_many(&all).await.unwrap(), Vec::from_iter((0..7).map(Id::from)));

    let sorted = || {
        let find = accounts.find(json!({"_id": {"$gt": 0}})).page_size(2);
        find.sort("balance", Order::Ascending).sort("_id", Order::Descending)
    };
    let found = sorted().stream().into_vec().await.unwrap();
    assert_eq!(found, [6, 4, 2, 5, 3, 1].map(|id| account(id, id % 2)));
    let cursor = sorted().page(None).await.unwrap().cursor;
    assert_eq!(sorted().page(cursor.as_deref()).await.unwrap().items, found[2..4]);
    let first = sorted().project::<Value>(json!({"balance": 0})).first().await.unwrap();
    assert_eq!(first, Some(json!({"_id": 6})));

    let (odd, raise) = (json!({"balance": {"$gt": 0}}), json!({"$inc": {"balance": 1}}));
    assert_eq!(accounts.update_one(&odd, &raise).await.unwrap().modified, 1);
    assert_eq!(accounts.update_many(&odd, &raise).await.unwrap().modified, 3);
    let upserted = accounts.upsert(json!({"_id": 9}), &raise).await.unwrap();
    assert_eq!(upserted.upserted_id, Some(9.into()));
    assert!(accounts.delete_one(&odd).await.unwrap());
    assert_eq!(accounts.delete_many(&odd).await.unwrap(), 3);
    assert_eq!(accounts.count(json!({})).await.unwrap(), 4);
}

async fn imports_transfers_and_exports(api: Api) {
    let (client, name) = (api.client(), &api.name("accounts"));
    let accounts = client.collection::<Account>(name);
    let file = Upload::from_bytes("number,balance\n1,0\n1,10\n2,0\n");
    let options =
        ImportOptions::new().key("number").types("auto,number:integer").replace_duplicates();
    assert_eq!(accounts.import(file, &options).await.unwrap(), 3);

    let transfer = client.transaction(|transaction| async move {
        let accounts = transaction.collection::<Account>(name);
        accounts.patch(1, json!({"$inc": {"balance": -3}})).await?;
        accounts.patch(2, json!({"$inc": {"balance": 3}})).await
    });
    assert_eq!(transfer.await.unwrap(), account(2, 3));
    let exported = accounts.export().await.unwrap().json_lines::<Account>();
    assert_eq!(exported.try_collect::<Vec<_>>().await.unwrap(), [account(1, 7), account(2, 3)]);
}

async fn declares_indexes_and_modifies(api: Api) {
    let accounts = api.client().collection::<Account>(api.name("accounts"));
    assert_eq!(accounts.describe().await.unwrap(), None);
    let schema = json!({"properties": {"balance": {"minimum": 0}}});
    let declared =
        accounts.declare(&Declaration::new().partitions(4).schema(schema)).await.unwrap();
    assert_eq!(accounts.describe().await.unwrap(), Some(declared));
    let overdrawn = accounts.insert(&account(9, -1)).await.unwrap_err();
    assert_eq!(overdrawn.kind(), ErrorKind::ConstraintViolated);
    accounts.insert_many(&[account(1, 30), account(2, 10), account(3, 20)]).await.unwrap();

    let index = Index::on("balance", Order::Descending).unique();
    let status = accounts.create_index("rich", &index).await.unwrap();
    assert_eq!((&status.index, status.state), (&index, IndexState::Ready));
    assert_eq!(accounts.indexes().await.unwrap(), [status]);
    let explanation = accounts.find(json!({"balance": 20})).explain().await.unwrap();
    assert_eq!((explanation.index.as_deref(), explanation.rows_examined), (Some("rich"), 1));
    let second = accounts.find(json!({})).hint("rich").skip(1).first();
    assert_eq!(second.await.unwrap(), Some(account(3, 20)));

    let raise = accounts.update(json!({}), json!({"$inc": {"balance": 1}}));
    let poorest = raise.sort("balance", Order::Ascending).returning_new();
    assert_eq!(poorest.await.unwrap(), Some(account(2, 11)));
    let replaced = accounts.replace(json!({"_id": 1}), &Account { id: None, balance: 5 });
    assert_eq!(replaced.returning_old().await.unwrap(), Some(account(1, 30)));
    let removed = accounts.remove(json!({"balance": 20})).returning_old();
    assert_eq!(removed.await.unwrap(), Some(account(3, 20)));
    assert_eq!(accounts.distinct::<i64>("balance", json!({})).await.unwrap(), [5, 11]);
    assert!(accounts.drop_index("rich").await.unwrap());
    assert!(!accounts.drop_index("rich").await.unwrap());
}

on_one_and_three!(
    declares_indexes_and_modifies,
    reads_and_writes_typed_documents,
    queries_stream_their_pages,
    imports_transfers_and_exports,
);
