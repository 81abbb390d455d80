//! Uploads and downloads that do not run to their end.

use futures::{StreamExt, TryStreamExt, stream};
use plait_client::{ErrorKind, FileFormat, ImportOptions, Upload};
use plait_tests::{Api, Cluster, eventually, on_one_and_three};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::{csv, keys};
use crate::tables::{all_keys, new_table};

async fn a_cut_off_upload_stores_its_whole_records(api: Api) {
    let (table, file) = (new_table(&api), csv(100, 10) + "partial,xx");
    let mut connection = TcpStream::connect(api.url().trim_start_matches("http://")).await.unwrap();
    let head =
        format!("POST {table}/import HTTP/1.1\r\nhost: localhost\r\ncontent-length: 99999\r\n\r\n");
    connection.write_all((head + &file).as_bytes()).await.unwrap();
    drop(connection);
    let stored = eventually("the rows are stored", || async {
        Some(all_keys(&api, &table, "").await).filter(|stored| !stored.is_empty())
    });
    assert_eq!(stored.await, keys(100));
}

async fn an_error_reaches_a_client_that_is_still_uploading(api: Api) {
    let start = csv(50, 10) + "ragged\n";
    let endless = stream::repeat("more,x\n".repeat(10_000));
    let chunks = stream::iter([start]).chain(endless).map(|text| Ok(text.into()));
    let table = api.client().table(api.name("endless"));
    let error = table.import(Upload::from_stream(chunks), &ImportOptions::new()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::BadRequest, "{error}");
    assert_eq!(
        (error.field("imported"), error.field("line")),
        (Some(&json!(50)), Some(&json!(52)))
    );
}

async fn an_error_reaches_a_client_that_reads_only_after_sending(api: Api) {
    let (table, file) = (new_table(&api), csv(50, 10) + "ragged\n" + &"more,x\n".repeat(3_000_000));
    let mut connection = TcpStream::connect(api.url().trim_start_matches("http://")).await.unwrap();
    let length = file.len();
    let head = format!(
        "POST {table}/import HTTP/1.1\r\nhost: localhost\r\ncontent-length: {length}\r\n\r\n"
    );
    connection.write_all((head + &file).as_bytes()).await.expect("the server reads on");
    let status = BufReader::new(connection).lines().next_line().await.unwrap();
    assert_eq!(status.as_deref(), Some("HTTP/1.1 400 Bad Request"));
}

on_one_and_three!(
    an_error_reaches_a_client_that_reads_only_after_sending,
    a_cut_off_upload_stores_its_whole_records,
    an_error_reaches_a_client_that_is_still_uploading,
);

#[tokio::test]
async fn an_import_that_loses_its_majority_says_what_may_be_stored() {
    const ROWS: usize = 300;
    let builder = Cluster::builder().nodes(3).flags(&["--max-transaction-bytes=100000"]);
    let cluster = builder.start().await;
    let (api, file) = (cluster.node(0).api(), csv(ROWS, 1000));
    let (sender, chunks) = futures::channel::mpsc::unbounded();
    let (start, rest) = file.split_at(file.len() / 2);
    sender.unbounded_send(Ok(start.to_owned().into())).unwrap();
    let request = api.client().request(plait_client::Method::POST, &["tables", "t", "import"]);
    let import = request.query("timeout_ms", 3000).upload(Upload::from_stream(chunks));
    let lose_majority = async {
        let begun =
            || async { (!all_keys(&api, "/v1/tables/t", "").await.is_empty()).then_some(()) };
        eventually("a batch is stored", begun).await;
        cluster.nodes()[1..].iter().for_each(|node| node.kill());
        _ = sender.unbounded_send(Ok(rest.to_owned().into()));
        sender.close_channel();
    };
    let error = tokio::join!(import, lose_majority).0.unwrap_err();
    let count = |name| error.field(name).and_then(|count| count.as_u64()).unwrap() as usize;
    assert_eq!(error.kind(), ErrorKind::OutcomeUnknown, "{error}");
    assert_eq!(count("line"), count("imported") + 2, "{error}");

    cluster.start_stopped().await;
    cluster.settled().await;
    let stored = all_keys(&cluster.api(), "/v1/tables/t", "").await;
    let possible = [count("imported"), count("imported") + count("uncertain")];
    assert!(possible.map(keys).contains(&stored), "{} rows after {error}", stored.len());
}

/// More than sockets buffer, so that the server is still reading when the test steps in.
#[tokio::test]
async fn an_export_is_one_snapshot_and_never_passes_for_whole_when_it_is_not() {
    const ROWS: usize = 200;
    let cluster = Cluster::one_node().await;
    let (api, table) = (cluster.api(), cluster.api().client().table("t"));
    table.import(Upload::from_bytes(csv(ROWS, 60_000)), &ImportOptions::new()).await.unwrap();
    let whole = table.export(FileFormat::JsonLines).await.unwrap();
    let broken = table.export(FileFormat::JsonLines).await.unwrap();
    api.delete("/v1/tables/t").await.ok();
    let lines = whole.try_fold(0, async |lines, chunk| {
        Ok(lines + chunk.iter().filter(|&&byte| byte == b'\n').count())
    });
    assert_eq!(lines.await.unwrap(), ROWS);

    cluster.node(0).kill();
    let mut received = Vec::new();
    let outcome = broken.write_to(&mut received).await;
    assert_eq!(outcome.is_ok(), received.iter().filter(|&&byte| byte == b'\n').count() == ROWS);
}
