//! Time and memory of loading, indexing and querying one collection, as it grows.

use std::ops::Range;
use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};

use super::{Table, median, show_bytes, show_count, show_time, timed};
use crate::{Api, Call, Cluster};

const COLLECTION: &str = "/v1/collections/sales";
const INDEX: &str = "/v1/collections/sales/indexes/by_customer";
const SHOPS: u64 = 100;
const SALES_PER_CUSTOMER: u64 = 10;
const PATIENCE: Duration = Duration::from_secs(600);
const QUERY_RUNS: usize = 5;
const LOOKUPS: u64 = 101;
const SORT_PAGE_DOCUMENTS: usize = 100_000;

/// Scattered, and different for each of the first ten million sales.
fn cents(id: u64) -> u64 {
    id * 6_180_341 % 10_000_019
}

fn json_lines(ids: Range<u64>) -> String {
    let line = |id| {
        let (customer, shop, paid) = (id / SALES_PER_CUSTOMER, id % SHOPS, is_paid(id));
        let cents = cents(id);
        format!(
            r#"{{"_id":{id},"customer":{customer},"shop":{shop},"paid":{paid},"cents":{cents}}}"#
        )
    };
    ids.map(|id| line(id) + "\n").collect()
}

fn is_paid(id: u64) -> bool {
    !id.is_multiple_of(3)
}

/// `sizes` ascend, and each is at least 1,000.
pub async fn run(cluster: &Cluster, sizes: &[u64]) {
    let table = Table::start(["Documents", "Step", "Time", "Peak memory", "Work"]);
    let mut bench = Bench { cluster, api: cluster.api(), table, count: 0, data_bytes: 0 };
    for &count in sizes {
        assert!(count > bench.count.max(999), "sizes ascend from 1,000");
        cluster.reset_peak_memory();
        bench.load(count).await;
        bench.group().await;
        bench.top_k().await;
        bench.sort().await;
        bench.build_index().await;
        bench.look_up().await;
        bench.api.delete(INDEX).await.ok();
    }
}

struct Bench<'a> {
    cluster: &'a Cluster,
    api: Api,
    table: Table,
    count: u64,
    data_bytes: u64,
}

impl Bench<'_> {
    async fn load(&mut self, count: u64) {
        let (added, nodes) = (count - self.count, self.cluster.nodes().len() as u64);
        let bound = |part| self.count + added * part / nodes;
        let files: Vec<_> =
            (0..nodes).map(|part| json_lines(bound(part)..bound(part + 1))).collect();
        let import =
            |file| patient(self.api.post(&format!("{COLLECTION}/import"), file)).into_future();
        let (replies, time) = timed(join_all(files.iter().map(import))).await;
        let imported = replies.into_iter().map(|reply| figure(&reply.ok().json(), "imported"));
        assert_eq!(imported.sum::<u64>(), added);
        self.count = count;
        self.data_bytes += files.iter().map(|file| file.len() as u64).sum::<u64>();
        let rate = show_count((added as f64 / time.as_secs_f64()) as u64);
        let work = format!("{rate} a second; {} of JSON in all", show_bytes(self.data_bytes));
        self.report(&format!("Import {}", show_count(added)), time, work);
    }

    async fn group(&self) {
        let mut shops = vec![(0, 0); SHOPS as usize];
        for id in (0..self.count).filter(|&id| is_paid(id)) {
            let (sales, total) = &mut shops[(id % SHOPS) as usize];
            (*sales, *total) = (*sales + 1, *total + cents(id));
        }
        let shops = (0..)
            .zip(shops)
            .map(|(shop, (sales, total))| json!({"_id": shop, "sales": sales, "cents": total}));
        let pipeline = json!([
            {"$match": {"paid": true}},
            {"$group": {"_id": "$shop", "sales": {"$sum": 1}, "cents": {"$sum": "$cents"}}},
        ]);
        self.aggregate("Filter, and group into 100", pipeline, shops.collect()).await;
    }

    async fn top_k(&self) {
        let pipeline = json!([{"$sort": {"cents": -1}}, {"$limit": 10}, {"$project": {"_id": 1}}]);
        let top = self.ids_by_cents().into_iter().rev().take(10).map(|id| json!({"_id": id}));
        self.aggregate("Top 10", pipeline, top.collect()).await;
    }

    async fn aggregate(&self, step: &str, pipeline: Value, expected: Value) {
        let (mut times, mut moved_bytes) = (Vec::new(), 0);
        for _ in 0..QUERY_RUNS {
            let (page, time) =
                query(&self.api, "aggregate", json!({"pipeline": pipeline, "explain": true})).await;
            assert_eq!(page["documents"], expected);
            moved_bytes = moved_bytes.max(figure(&page["explain"], "bytes_moved"));
            times.push(time);
        }
        let percent = 100.0 * moved_bytes as f64 / self.data_bytes as f64;
        let work = format!("moved {}, {percent:.2}% of the data", show_bytes(moved_bytes));
        self.report(step, median(times), work);
    }

    /// Reads every page at one node, which holds the result.
    async fn sort(&self) {
        let pipeline = json!([{"$sort": {"cents": 1}}, {"$project": {"_id": 1}}]);
        let (api, mut ids, mut total) = (self.api.at(0), Vec::new(), Duration::ZERO);
        let mut body = json!({"pipeline": pipeline, "limit": SORT_PAGE_DOCUMENTS, "explain": true});
        let mut spilled_bytes = None;
        loop {
            let (page, time) = query(&api, "aggregate", body.clone()).await;
            total += time;
            spilled_bytes.get_or_insert_with(|| figure(&page["explain"], "bytes_spilled"));
            ids.extend(
                page["documents"].as_array().unwrap().iter().map(|sale| figure(sale, "_id")),
            );
            if page["cursor"].is_null() {
                break;
            }
            (body["cursor"], body["explain"]) = (page["cursor"].clone(), false.into());
        }
        assert!(ids == self.ids_by_cents(), "the sort is wrong");
        let work = format!("{} through scratch files", show_bytes(spilled_bytes.unwrap_or(0)));
        self.report("Sort all, and read every id", total, work);
    }

    async fn build_index(&self) {
        let build = patient(self.api.put(INDEX, json!({"keys": {"customer": 1}})));
        let (reply, time) = timed(build.into_future()).await;
        reply.ok();
        self.report("Build an index", time, String::new());
    }

    async fn look_up(&self) {
        let (mut times, mut rows, mut partitions) = (Vec::new(), 0, 0);
        for customer in (0..LOOKUPS).map(|run| run * (self.count / SALES_PER_CUSTOMER) / LOOKUPS) {
            let body = json!({"filter": {"customer": customer}, "explain": true});
            let (page, time) = query(&self.api, "find", body).await;
            let ids = page["documents"].as_array().unwrap().iter().map(|sale| figure(sale, "_id"));
            assert!(ids.eq(customer * SALES_PER_CUSTOMER..(customer + 1) * SALES_PER_CUSTOMER));
            rows = rows.max(figure(&page["explain"], "rows_examined"));
            partitions = partitions.max(figure(&page["explain"], "partitions_visited"));
            times.push(time);
        }
        let work = format!(
            "{SALES_PER_CUSTOMER} matches, {rows} rows examined, {partitions} partition of the index"
        );
        self.report("Look up by the index", median(times), work);
    }

    fn ids_by_cents(&self) -> Vec<u64> {
        let mut ids = Vec::from_iter(0..self.count);
        ids.sort_by_cached_key(|&id| cents(id));
        ids
    }

    fn report(&self, step: &str, time: Duration, work: String) {
        let memory = self.cluster.peak_memory_bytes().map(show_bytes).unwrap_or_default();
        self.table.row([show_count(self.count), step.into(), show_time(time), memory, work]);
        self.cluster.reset_peak_memory();
    }
}

async fn query(api: &Api, route: &str, body: Value) -> (Value, Duration) {
    let call = patient(api.post(&format!("{COLLECTION}/{route}"), body));
    let (reply, time) = timed(call.into_future()).await;
    (reply.ok().json(), time)
}

fn patient(call: Call) -> Call {
    call.query("timeout_ms", PATIENCE.as_millis()).patience(PATIENCE)
}

fn figure(json: &Value, name: &str) -> u64 {
    json[name].as_u64().unwrap_or_else(|| panic!("no {name} in {json}"))
}
