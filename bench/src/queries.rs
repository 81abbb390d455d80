//! An indexed find and a filtered group-by, from one client, on one node beside PostgreSQL.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use plait_client::documents::{Index, Order};
use plait_tests::benchmarks::{Table, median, show_count, show_time};
use serde::Deserialize;
use serde_json::json;
use tokio_postgres::types::Json as Jsonb;

use crate::Plan;
use crate::load::{Pace, drive, median_rate};
use crate::systems::{Plait, Postgres};

const SHOPS: u32 = 100;
const SALES_PER_CUSTOMER: u32 = 10;

/// For each shop, its paid sales and their cents.
type Totals = BTreeMap<u32, (i64, i64)>;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
struct Sale {
    #[serde(rename = "_id")]
    id: u32,
    customer: u32,
    shop: u32,
    paid: bool,
    cents: i64,
}

/// A customer's sales lie far apart.
fn sale(id: u32, customers: u32) -> Sale {
    let cents = i64::from(id) * 6_180_341 % 10_000_019;
    Sale { id, customer: id % customers, shop: id % SHOPS, paid: !id.is_multiple_of(3), cents }
}

fn json_of(Sale { id, customer, shop, paid, cents }: Sale) -> String {
    format!(r#"{{"_id":{id},"customer":{customer},"shop":{shop},"paid":{paid},"cents":{cents}}}"#)
}

pub async fn compare(plan: Plan, count: u32) -> Result<()> {
    let customers = count / SALES_PER_CUSTOMER;
    let sales = || (0..customers * SALES_PER_CUSTOMER).map(|id| sale(id, customers));
    let (plait, postgres) = (Plait::one_node().await, Postgres::start(1).await?);

    plait.import("sales", sales().map(|sale| json_of(sale) + "\n").collect()).await?;
    let ours = plait.client(0)?.collection::<Sale>("sales");
    ours.create_index("by_customer", &Index::on("customer", Order::Ascending)).await?;
    let line = |sale: Sale| format!("{}\t{}\n", sale.id, json_of(sale));
    postgres.create("sales", sales().map(line).collect()).await?;
    let theirs = postgres.client().await?;
    theirs.batch_execute("CREATE INDEX ON sales (((doc->'customer')::bigint)); ANALYZE").await?;

    println!("\nQueries on {} documents", show_count(count.into()));
    let table = Table::start([
        "Query",
        "Plait",
        "PostgreSQL",
        "PostgreSQL ÷ Plait",
        "Plait: p99",
        "Peer: p99",
    ]);

    let find = theirs.prepare("SELECT doc FROM sales WHERE (doc->'customer')::bigint = $1").await?;
    let check = |customer: u32, mut found: Vec<Sale>| {
        found.sort();
        let expected = (0..SALES_PER_CUSTOMER).map(|n| sale(n * customers + customer, customers));
        ensure!(found.into_iter().eq(expected), "customer {customer} has other sales");
        Ok(())
    };
    let in_plait = async |random: &mut Rng| {
        let customer = random.u32(..customers);
        check(customer, ours.find(json!({"customer": customer})).stream().into_vec().await?)
    };
    let in_postgres = async |random: &mut Rng| {
        let customer = random.u32(..customers);
        let rows = theirs.query(&find, &[&i64::from(customer)]).await?;
        check(customer, rows.iter().map(|row| row.get::<_, Jsonb<Sale>>(0).0).collect())
    };
    take_turns(plan, &table, "Indexed find", in_plait, in_postgres).await?;

    let mut expected = Totals::new();
    for sale in sales().filter(|sale| sale.paid) {
        let (sales, cents) = expected.entry(sale.shop).or_default();
        (*sales, *cents) = (*sales + 1, *cents + sale.cents);
    }
    let check = |totals: Totals| (totals == expected).then_some(()).context("the totals differ");
    let pipeline = json!([
        {"$match": {"paid": true}},
        {"$group": {"_id": "$shop", "sales": {"$sum": 1}, "cents": {"$sum": "$cents"}}},
    ]);
    let in_plait = async |_: &mut Rng| {
        let groups = ours.aggregate::<BTreeMap<String, i64>>(&pipeline).stream().into_vec().await?;
        check(groups.iter().map(|it| (it["_id"] as u32, (it["sales"], it["cents"]))).collect())
    };
    let group = "SELECT (doc->'shop')::int, count(*), sum((doc->'cents')::bigint)::bigint \
                 FROM sales WHERE (doc->'paid')::boolean GROUP BY 1";
    // Without statistics on the expression, it plans for a group for each row.
    theirs
        .batch_execute("CREATE STATISTICS shops ON ((doc->'shop')::int) FROM sales; ANALYZE")
        .await?;
    let group = theirs.prepare(group).await?;
    let in_postgres = async |_: &mut Rng| {
        let rows = theirs.query(&group, &[]).await?;
        check(rows.iter().map(|it| (it.get::<_, i32>(0) as u32, (it.get(1), it.get(2)))).collect())
    };
    take_turns(plan, &table, "Filtered group-by", in_plait, in_postgres).await
}

async fn take_turns(
    plan: Plan,
    table: &Table,
    query: &str,
    in_plait: impl AsyncFn(&mut Rng) -> Result<()>,
    in_postgres: impl AsyncFn(&mut Rng) -> Result<()>,
) -> Result<()> {
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    for round in 0..plan.rounds {
        let client = || [Rng::with_seed(round.into())];
        ours.push(drive(&mut client(), Pace::Full, plan.round, &in_plait).await?);
        theirs.push(drive(&mut client(), Pace::Full, plan.round, &in_postgres).await?);
    }
    let both = [&ours, &theirs];
    let rates = both.map(|rounds| median_rate(rounds));
    let times = rates.map(|rate| show_time(std::time::Duration::from_secs_f64(rate.recip())));
    let tails = both.map(|rounds| show_time(median(rounds.iter().map(|round| round.p99))));
    let ratio = format!("{:.2}", rates[0] / rates[1]);
    table.row([query.to_owned()].into_iter().chain(times).chain([ratio]).chain(tails));
    Ok(())
}
