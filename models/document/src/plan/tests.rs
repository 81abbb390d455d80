use plait_query::Path;

use super::candidates::Usable;
use super::*;
use crate::examples::{context, layout, object};
use crate::index::Column;

/// Each index is named by its columns: `-` descends, `[]` is multikey, `!` is unique, `?` is sparse.
const INDEXES: [&str; 6] = ["a", "b -c d", "tags[] e", "mail!", "rare?", "i.x[] i.y[]"];

fn columns(name: &str) -> Vec<Column> {
    let column = |text: &str| Column {
        path: Path::parse(text.trim_matches(['-', '[', ']', '!', '?']), context().limits())
            .unwrap(),
        descends: text.starts_with('-'),
        is_multikey: text.ends_with("[]"),
    };
    name.split(' ').map(column).collect()
}

/// Each line is a filter, a sort, and the plan: its name, index, intervals and order.
fn check(partition_key: Option<&str>, table: &str) {
    let (layout, columns) = (layout(partition_key), INDEXES.map(columns));
    let indexes = INDEXES.iter().zip(&columns).map(|(name, columns)| Usable {
        name,
        space: layout.documents,
        columns,
        is_unique: name.ends_with('!'),
        is_sparse: name.ends_with('?'),
    });
    let planner = Planner { layout: &layout, indexes: indexes.collect(), partitions: 16 };
    for line in table.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let [filter, sort, expected] = line.split(" | ").collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let filter = Filter::parse(object(filter), &context()).unwrap();
        let plan =
            planner.candidates(&filter, &Sort::parse(object(sort), &context()).unwrap()).remove(0);
        let mut words = vec![plan.name().to_owned()];
        words.extend(plan.legs.iter().filter_map(Leg::index_name).map(|name| format!("({name})")));
        words.push(plan.legs.iter().map(|leg| leg.intervals.len()).sum::<usize>().to_string());
        words.extend(plan.order.map(|Order { direction, lead }| format!("{direction:?} {lead:?}")));
        assert_eq!(words.join(" "), expected, "{line}");
    }
}

#[test]
fn the_narrowest_way_is_chosen() {
    check(
        None,
        r#"
        {} | {} | collection_scan 1
        {"z": 1, "c": 1} | {} | collection_scan 1
        {"_id": {"$in": [1, 1.0, 2.5, "a"]}, "a": 1} | {} | id_lookup 2
        {"_id": {"$gte": "user5"}} | {} | id_range 1
        {"_id": {"$gt": 5, "$lt": "z"}} | {} | id_lookup 0
        {"a": {"$gt": 1, "$lt": 5}} | {} | index_scan (a) 1
        {"a": {"$gt": 1}, "b": 2} | {} | index_scan (b -c d) 1
        {"a": 1, "b": {"$in": [1, 2]}, "c": {"$in": [1, 2, 3]}} | {} | index_scan (b -c d) 6
        {"b": 1, "c": 1, "mail": "x"} | {} | index_scan (mail!) 1
        {"rare": null} | {} | collection_scan 1
        {"rare": {"$exists": true}} | {} | index_scan (rare?) 1
        {"tags": {"$gt": 3, "$lt": 1}} | {} | index_scan (tags[] e) 1
        {"i.x": 1, "i.y": {"$in": [1, 2]}} | {} | index_scan (i.x[] i.y[]) 1
        {"$or": [{"a": 1}, {"a": 2}, {"mail": "x"}]} | {} | index_union (a) (mail!) 3
        {"$or": [{"a": 1}, {"z": 2}]} | {} | collection_scan 1
        "#,
    );
}

#[test]
fn a_scan_gives_what_it_can_of_a_sort() {
    check(
        None,
        r#"
        {} | {"_id": -1} | collection_scan 1 Reverse Whole
        {"_id": {"$gte": "user5"}} | {"_id": 1} | id_range 1 Forward Whole
        {} | {"a": -1} | index_scan (a) 1 Reverse Whole
        {} | {"a": -1, "_id": 1} | index_scan (a) 1 Reverse Fields(1)
        {"a": 1} | {"_id": -1} | index_scan (a) 1 Reverse Whole
        {"a": 1} | {"a": 1, "z": 1} | index_scan (a) 1
        {"b": 1} | {"c": 1, "d": -1} | index_scan (b -c d) 1 Reverse Whole
        {"b": 1} | {"c": 1, "d": 1} | index_scan (b -c d) 1 Reverse Fields(1)
        {"b": {"$in": [1, 2]}} | {"c": 1} | index_scan (b -c d) 2
        {"tags": 1} | {"e": 1} | index_scan (tags[] e) 1 Forward Whole
        {} | {"tags": 1} | collection_scan 1
        {} | {"rare": 1} | collection_scan 1
        "#,
    );
}

#[test]
fn a_partition_key_leads_to_its_partition() {
    check(
        Some("p"),
        r#"
        {} | {} | collection_scan 1
        {"p": 7, "a": 1} | {"_id": -1} | partition_scan 1 Reverse Whole
        {"p": {"$in": [7, "7", 8]}} | {"_id": 1} | partition_scan 2
        {"p": 7, "_id": 1} | {} | id_lookup 1
        {"_id": 1} | {} | id_lookup 1
        {} | {"_id": 1} | id_range 1 Forward Whole
        "#,
    );
}
